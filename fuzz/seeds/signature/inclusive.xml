<?xml version="1.0"?>
<?p i?>
<m:EntitiesDescriptor xmlns:m="urn:oasis:names:tc:SAML:2.0:metadata" xmlns:x="urn:x" ID="r" cacheDuration="P1D" xml:lang="en"><s:Signature xmlns:s="http://www.w3.org/2000/09/xmldsig#"><s:SignedInfo><s:CanonicalizationMethod Algorithm="http://www.w3.org/TR/2001/REC-xml-c14n-20010315"/>
<s:SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha256"/>
<s:Reference URI=""><s:Transforms><s:Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/></s:Transforms>
<s:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><s:DigestValue>KIZN6p1g0PaeEpaqg1Y9cDLa4mAas7tImFeurjUEpLY=</s:DigestValue></s:Reference></s:SignedInfo>
<s:SignatureValue>307A2+qvZvvboqnwYi2VkasZez9bVhfBaaKHR1BCWmzWsFsvH5AhJ9KKvpSv84vJ
+NQBRlviaLPD4qxzjSexLg==</s:SignatureValue></s:Signature>
<m:Extensions><RegistrationInfo xmlns="urn:oasis:names:tc:SAML:metadata:rpi" registrationAuthority="urn:r"/></m:Extensions>
<m:EntitiesDescriptor validUntil="2999-01-01T00:00:00Z"><m:EntityDescriptor entityID="urn:b" x:a="b c"><m:SPSSODescriptor/></m:EntityDescriptor></m:EntitiesDescriptor>
<!-- <m:EntityDescriptor entityID="urn:unsigned"/> --><m:EntityDescriptor entityID="urn:c"/></m:EntitiesDescriptor>
