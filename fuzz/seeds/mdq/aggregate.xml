<?xml version="1.0" encoding="ISO-8859-1"?>
<m:EntitiesDescriptor xmlns:m="urn:oasis:names:tc:SAML:2.0:metadata" xmlns:x="urn:x" validUntil="2999-01-01T00:00:00Z">
<!-- c --><?p i?><m:EntitiesDescriptor xmlns="urn:y" cacheDuration="P1DT2H"><m:EntityDescriptor entityID="a&amp;&#x62;" ID='_'>
<Signature xmlns="http://www.w3.org/2000/09/xmldsig#"/><m:Role ID="r" x:a="b
c" xml:lang="en">t&lt;<![CDATA[<]]></m:Role></m:EntityDescriptor><m:EntityDescriptor entityID="c"/></m:EntitiesDescriptor>
</m:EntitiesDescriptor>
