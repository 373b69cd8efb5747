<EntityDescriptor xmlns='urn:oasis:names:tc:SAML:2.0:metadata' xmlns:ds='http://www.w3.org/2000/09/xmldsig#' xmlns:ui='urn:oasis:names:tc:SAML:metadata:ui' xmlns:rpi='urn:oasis:names:tc:SAML:metadata:rpi' xmlns:attr='urn:oasis:names:tc:SAML:metadata:attribute' xmlns:saml='urn:oasis:names:tc:SAML:2.0:assertion' xmlns:xsi='http://www.w3.org/2001/XMLSchema-instance' xmlns:x='urn:example:x' entityID='urn:complete'>
 <Extensions>
  <rpi:RegistrationInfo registrationAuthority='urn:registrar' registrationInstant='2020-01-01T00:00:00Z'>
   <rpi:RegistrationPolicy xml:lang='en'>https://a.example/policy</rpi:RegistrationPolicy>
  </rpi:RegistrationInfo>
  <rpi:PublicationInfo publisher='urn:publisher' creationInstant='2020-01-01T00:00:00.5+01:00'>
   <rpi:UsagePolicy xml:lang='en'>https://a.example/usage</rpi:UsagePolicy>
  </rpi:PublicationInfo>
  <rpi:PublicationPath>
   <rpi:Publication publisher='urn:first' publicationId='1'/>
  </rpi:PublicationPath>
  <attr:EntityAttributes>
   <saml:Attribute Name='http://macedir.org/entity-category' NameFormat='urn:format'>
    <saml:AttributeValue>urn:category</saml:AttributeValue>
   </saml:Attribute>
  </attr:EntityAttributes>
 </Extensions>
 <IDPSSODescriptor protocolSupportEnumeration='urn:protocol' WantAuthnRequestsSigned='true' cacheDuration='PT1H'>
  <Extensions>
   <ui:UIInfo>
    <ui:DisplayName xml:lang='en'>Complete</ui:DisplayName>
    <ui:Keywords xml:lang='de-CH'>one two</ui:Keywords>
    <ui:Logo height='16' width='16'>https://a.example/logo.png</ui:Logo>
    <ui:InformationURL xml:lang='en'>https://a.example/</ui:InformationURL>
   </ui:UIInfo>
   <ui:DiscoHints>
    <ui:DomainHint>a.example</ui:DomainHint>
    <ui:GeolocationHint>geo:47,8</ui:GeolocationHint>
   </ui:DiscoHints>
  </Extensions>
  <KeyDescriptor use='signing'>
   <ds:KeyInfo>
    <ds:X509Data>
     <ds:X509Certificate>AAAABA==</ds:X509Certificate>
    </ds:X509Data>
   </ds:KeyInfo>
   <EncryptionMethod Algorithm='urn:algorithm'/>
  </KeyDescriptor>
  <ArtifactResolutionService Binding='urn:binding' Location='https://a.example/artifact' index='1'/>
  <SingleLogoutService Binding='urn:binding' Location='https://a.example/out' ResponseLocation='https://a.example/back'/>
  <NameIDFormat>urn:format</NameIDFormat>
  <SingleSignOnService Binding='urn:binding' Location='https://a.example/in'/>
  <saml:Attribute Name='mail'/>
 </IDPSSODescriptor>
 <SPSSODescriptor protocolSupportEnumeration='urn:protocol' ID='sp' errorURL='https://a.example/error'>
  <AssertionConsumerService Binding='urn:binding' Location='https://a.example/acs' index='0' isDefault='1'/>
  <AttributeConsumingService index='0'>
   <ServiceName xml:lang='en'>Service</ServiceName>
   <ServiceDescription xml:lang='en'>Described</ServiceDescription>
   <RequestedAttribute Name='mail' FriendlyName='mail' isRequired='false'/>
  </AttributeConsumingService>
 </SPSSODescriptor>
 <AttributeAuthorityDescriptor protocolSupportEnumeration='urn:protocol'>
  <AttributeService Binding='urn:binding' Location='https://a.example/query'/>
  <AttributeProfile>urn:profile</AttributeProfile>
 </AttributeAuthorityDescriptor>
 <RoleDescriptor xsi:type='PDPDescriptorType' protocolSupportEnumeration='urn:protocol'>
  <AuthzService Binding='urn:binding' Location='https://a.example/decide'/>
 </RoleDescriptor>
 <Organization>
  <OrganizationName xml:lang='en'>A</OrganizationName>
  <OrganizationDisplayName xml:lang='en'>A</OrganizationDisplayName>
  <OrganizationURL xml:lang='en'>https://a.example/</OrganizationURL>
 </Organization>
 <ContactPerson contactType='technical'>
  <Company>A</Company>
  <GivenName>Help desk</GivenName>
  <EmailAddress>mailto:help@a.example</EmailAddress>
 </ContactPerson>
 <AdditionalMetadataLocation namespace='urn:other'>https://a.example/more</AdditionalMetadataLocation>
</EntityDescriptor>
