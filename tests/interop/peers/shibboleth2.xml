<!-- For mdquery. The names in braces are filled in for each lookup. -->
<SPConfig xmlns="urn:mace:shibboleth:3.0:native:sp:config">
  <ApplicationDefaults entityID="https://sp.example.org/sp">
    <Sessions handlerSSL="true" cookieProps="https" redirectLimit="exact"/>
    <MetadataProvider {source} backgroundInitialize="false">
      <MetadataFilter type="Signature" certificate="{certificate}"/>
    </MetadataProvider>
  </ApplicationDefaults>
  <SecurityPolicyProvider type="XML" path="/etc/shibboleth/security-policy.xml"/>
  <ProtocolProvider type="XML" path="/etc/shibboleth/protocols.xml"/>
</SPConfig>
