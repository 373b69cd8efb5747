<EntitiesDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" xmlns:u="urn:oasis:names:tc:SAML:metadata:ui" xmlns:a="urn:oasis:names:tc:SAML:2.0:assertion" xmlns:s="http://www.w3.org/2000/09/xmldsig#">
<Extensions><RegistrationInfo xmlns="urn:oasis:names:tc:SAML:metadata:rpi" registrationAuthority="urn:r"/>
<EntityAttributes xmlns="urn:oasis:names:tc:SAML:metadata:attribute"><a:Attribute Name="urn:n"><a:AttributeValue>v</a:AttributeValue></a:Attribute></EntityAttributes></Extensions>
<EntityDescriptor entityID="urn:a"><IDPSSODescriptor><Extensions><Scope xmlns="urn:mace:shibboleth:metadata:1.0">a.example</Scope>
<u:UIInfo><u:DisplayName xml:lang="en">é&amp;<![CDATA[<]]></u:DisplayName><u:Logo width="1" height="1">l</u:Logo></u:UIInfo>
<u:DiscoHints><u:DomainHint>d</u:DomainHint><u:GeolocationHint>geo:1,2</u:GeolocationHint></u:DiscoHints></Extensions>
<KeyDescriptor use="signing"><s:KeyInfo><s:X509Data><s:X509Certificate>
MIIBbzCCARWgAwIBAgIUWduoxjpliB2QKN0P8hpx+IbwPwQwCgYIKoZIzj0EAwIw
DTELMAkGA1UEAwwCZWMwHhcNMjYxMjIwMDc0NjQwWhcNMjYxMjIxMDc0NjQwWjAN
MQswCQYDVQQDDAJlYzBZMBMGByqGSM49AgEGCCqGSM49AwEHA0IABOaeDPjEpRF/
tBKezpXOporbHfJWG5NNRiLI601l+eFhlblYyu/AP7vuqcYIzeZmpIS763g+hmel
5aLAsXolxyOjUzBRMB0GA1UdDgQWBBRMCFgTrgUDpXrKTcQ5ybjhHhcr1jAfBgNV
HSMEGDAWgBRMCFgTrgUDpXrKTcQ5ybjhHhcr1jAPBgNVHRMBAf8EBTADAQH/MAoG
CCqGSM49BAMCA0gAMEUCIFR+p5PkgobncaQlSdJtYEec5FV16+MW7GzoADr1D/zd
AiEArYEPQ0FgBdaguEn+Er0xk5JjiheleQ5Cr5F1CJd9IE0=
</s:X509Certificate></s:X509Data></s:KeyInfo></KeyDescriptor>
<KeyDescriptor/><SingleSignOnService Binding="urn:b" Location="https://a.example/"/></IDPSSODescriptor>
<SPSSODescriptor><Extensions><DiscoveryResponse xmlns="urn:oasis:names:tc:SAML:profiles:SSO:idp-discovery-protocol" Location="l"/></Extensions>
<AttributeConsumingService><ServiceName>s</ServiceName></AttributeConsumingService></SPSSODescriptor>
<Organization><OrganizationDisplayName>o</OrganizationDisplayName></Organization>
<ContactPerson contactType="technical"><EmailAddress>e</EmailAddress></ContactPerson></EntityDescriptor></EntitiesDescriptor>
