<?xml version="1.0"?>
<EntityDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" xmlns:u="urn:oasis:names:tc:SAML:metadata:ui" ID="r" entityID="urn:a" validUntil="2999-01-01T00:00:00Z"><s:Signature xmlns:s="http://www.w3.org/2000/09/xmldsig#"><s:SignedInfo><s:CanonicalizationMethod Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/>
<s:SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"/>
<s:Reference URI="#r"><s:Transforms><s:Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/><s:Transform Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/></s:Transforms>
<s:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><s:DigestValue>fnnIGeYjdLdoXREYlWao+vn1KSCeHFXmYrGaNIR4wpY=</s:DigestValue></s:Reference></s:SignedInfo>
<s:SignatureValue>kx9GAot3ZiuyZlAN412h1M4OXEXr7v3yM/6DcJK1uu8j1QFrFphBpsBGYPXosZYP
7ym5vxDVqKkd2Kaz0d4l/+OQLt0Qj+6ORZsY67jYmSy8RB31144SxYfpevCon3Qq
biolbLK8Q49XMOcs3qlZtzK/NbxzM2WYJfs9LI/YhC72CZm8rdRXAIF4vdZX3Vra
MG8nmNwZx8xlxSIfN1Xsd3anTGzq9pqU4QBOst/RtmfklBFaIaV7HS1IOtWSU5zb
m9j2gQ75GlQyq5kKaVwY22S7grHXYkKuzg3Jtn++m76wr19kOD6gg2OGNskjfol2
rdyMl6L4y6DplFcXnN7aTA==</s:SignatureValue><s:KeyInfo><s:KeyName>k</s:KeyName></s:KeyInfo></s:Signature><!-- c -->
<IDPSSODescriptor><Extensions><Scope xmlns="urn:mace:shibboleth:metadata:1.0">a.<!-- c -->example</Scope>
<u:UIInfo><u:DisplayName xml:lang="en">A &amp;<![CDATA[<]]></u:DisplayName></u:UIInfo></Extensions>
<SingleSignOnService Binding="urn:b" Location="https://a.example/"/></IDPSSODescriptor></EntityDescriptor>
