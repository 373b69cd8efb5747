<?xml version="1.0"?>
<?p i?>
<m:EntitiesDescriptor xmlns:m="urn:oasis:names:tc:SAML:2.0:metadata" xmlns:x="urn:x" ID="r" cacheDuration="P1D" xml:lang="en"><s:Signature xmlns:s="http://www.w3.org/2000/09/xmldsig#"><s:SignedInfo><!-- signed --><s:CanonicalizationMethod Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#WithComments"/>
<s:SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"/>
<s:Reference URI="#r"><s:Transforms><s:Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/><s:Transform Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#WithComments"><InclusiveNamespaces xmlns="http://www.w3.org/2001/10/xml-exc-c14n#" PrefixList="x #default"/></s:Transform></s:Transforms>
<s:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><s:DigestValue>dEkrQAfp9t282UtOMS6wErLFsd58g3hAqHh5hlxy5+M=</s:DigestValue></s:Reference></s:SignedInfo>
<s:SignatureValue>WH5my1mmCCdcjK/9testunYglC4cPRiBfeFRrcwr00fceXc78GivFcbALJ7Y6vjo
3R6EzbM/8+cu3jUIRGC6WisdzsAZWyqqqK4SVeGdN+pKRSsk56LnVTtCWvM8SF5X
XFHPPMV3H5xEqYN9C4J0Q7TpPJYAr/HIIxwVpsaa5UTinieM5IxR8pKMZXu4j78e
zrd9/h3vJyMnqN/oLsItEn+0XJi+YzrJD7RgbuxDsJHjNonUkXmYLumTyNZitWAE
IiusFYM3DCs2V8jMKIEY4KPLQFOPUXXKyMhxXh827k/VVjkKFggk4Kbi06gpVBsV
MWGsaxclHICyFYEhMoU7ww==</s:SignatureValue></s:Signature>
<m:Extensions><RegistrationInfo xmlns="urn:oasis:names:tc:SAML:metadata:rpi" registrationAuthority="urn:r"/></m:Extensions>
<m:EntitiesDescriptor validUntil="2999-01-01T00:00:00Z"><m:EntityDescriptor entityID="urn:b" x:a="b c"><m:SPSSODescriptor/></m:EntityDescriptor></m:EntitiesDescriptor>
<!-- <m:EntityDescriptor entityID="urn:unsigned"/> --><m:EntityDescriptor entityID="urn:c"/></m:EntitiesDescriptor>
