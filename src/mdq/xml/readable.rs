//! One entity as an operator reads it, and what of it counts when two versions are compared.

use base64::{Engine, prelude::BASE64_STANDARD};
use uppsala::{Document, NodeId};

use super::{METADATA, Member, REGISTRATION, SHIBBOLETH, SIGNATURE, description};
use crate::{
    digest::{Digest, Fingerprint},
    report::{CertificateSummary, Comparable, Description, Endpoint, Role, RoleKey},
};

/// What a publisher changes each time it signs, on roles as well as on the entity.
const PASSING_ATTRIBUTES: [&str; 3] = ["ID", "validUntil", "cacheDuration"];

/// An entity's text with all that it inherits, and without its signature and dates.
#[derive(PartialEq)]
pub struct Standalone(Vec<u8>);

/// The tree of a [`Standalone`].
struct Tree<'a> {
    document: Document<'a>,
    root: NodeId,
}

impl Standalone {
    pub fn of(member: Member<'_>) -> Self {
        Self(member.standalone())
    }

    /// Its names, registrar and attributes are those that discovery and selections go by. A part
    /// is missing if the entity is beyond the limits of the parser that reads it.
    pub fn describe(&self) -> Description {
        let stated = description::Description::read(&self.0).unwrap_or_default();
        let mut description = Description::default();
        let names = [
            stated.display_names,
            stated.service_names,
            stated.organization_display_names,
        ];
        for name in names.iter().flatten() {
            description.add_name(&name.text);
        }
        description.add_fact("Registered by", &stated.registrar.unwrap_or_default());
        for (name, value) in &stated.attributes {
            description.add_fact(last_part(name), value);
        }
        if let Some(tree) = self.tree() {
            tree.add_facts(&mut description);
            description.roles = tree.roles();
        }
        description
    }

    pub fn comparable(&self) -> Comparable {
        let Some(tree) = self.tree() else {
            return Comparable::opaque(Digest::of(&self.0));
        };
        let roles = Description {
            roles: tree.roles(),
            ..Description::default()
        };
        roles.comparable(tree.digest(tree.root))
    }

    fn tree(&self) -> Option<Tree<'_>> {
        let document = uppsala::parse(str::from_utf8(&self.0).ok()?).ok()?;
        let root = document.document_element()?;
        Some(Tree { document, root })
    }
}

impl Tree<'_> {
    fn roles(&self) -> Vec<Role> {
        let children = self.document.children_iter(self.root);
        let roles = children.filter(|child| self.name(*child).ends_with("Descriptor"));
        roles.map(|role| self.role(role)).collect()
    }

    fn add_facts(&self, description: &mut Description) {
        for scope in self.find(self.root, SHIBBOLETH, "Scope") {
            description.add_fact("Scope", &self.text(scope));
        }
        for contact in self.find(self.root, METADATA, "ContactPerson") {
            let kind = self.attribute(contact, "contactType").unwrap_or("other");
            for address in self.find(contact, METADATA, "EmailAddress") {
                description.add_fact(&format!("Contact, {kind}"), &self.text(address));
            }
        }
    }

    fn role(&self, element: NodeId) -> Role {
        let name = match self.name(element) {
            "IDPSSODescriptor" => "Identity provider",
            "SPSSODescriptor" => "Service provider",
            "AttributeAuthorityDescriptor" => "Attribute authority",
            other => other,
        };
        let mut role = Role {
            name: name.into(),
            ..Role::default()
        };
        for part in self.document.descendants(element) {
            let binding = self.attribute(part, "Binding").map(last_part);
            for attribute in ["Location", "ResponseLocation"] {
                let location = self.attribute(part, attribute);
                role.endpoints.extend(location.map(|location| Endpoint {
                    service: self.name(part).into(),
                    binding: binding.map(Into::into),
                    location: location.into(),
                }));
            }
        }
        for descriptor in self.find(element, METADATA, "KeyDescriptor") {
            role.keys.extend(self.keys(descriptor));
        }
        role
    }

    /// One for each of its certificates, or one for all else that it says of a key.
    fn keys(&self, descriptor: NodeId) -> Vec<RoleKey> {
        let purpose = self.attribute(descriptor, "use");
        let mut keys = Vec::new();
        for element in self.find(descriptor, SIGNATURE, "X509Certificate") {
            let base64 = self.compact_text(element);
            let der = BASE64_STANDARD.decode(&base64).unwrap_or_default();
            let certificate = CertificateSummary::of(&der);
            keys.push(RoleKey {
                purpose: purpose.map(Into::into),
                name: certificate
                    .is_none()
                    .then(|| "an unreadable certificate".into()),
                certificate,
                digest: Digest::of(base64.as_bytes()),
            });
        }
        if keys.is_empty() {
            keys.push(RoleKey {
                purpose: purpose.map(Into::into),
                name: Some("a key without a certificate".into()),
                certificate: None,
                digest: self.digest(descriptor),
            });
        }
        keys
    }

    /// The same whatever the prefixes, the order of attributes, the comments and the indentation.
    /// The parser's limit on depth bounds the recursion.
    fn digest(&self, node: NodeId) -> Digest {
        let Some(element) = self.document.element(node) else {
            let text = self.document.text_content(node).unwrap_or_default();
            let words = text.split_whitespace();
            return Fingerprint::new("text").with_all(words).finish();
        };
        if element.matches_name_ns(SIGNATURE, "X509Certificate") {
            return Digest::of(self.compact_text(node).as_bytes());
        }
        let mut attributes: Vec<_> = (element.attributes.iter())
            .map(|attribute| [&*attribute.name.local_name, &*attribute.value])
            .filter(|[name, _]| !PASSING_ATTRIBUTES.contains(name))
            .collect();
        attributes.sort_unstable();
        let children = self.document.children_iter(node);
        let children = children.filter(|child| self.counts(*child));
        Fingerprint::new(self.name(node))
            .with(element.name.namespace_uri.as_deref().unwrap_or_default())
            .with_all(attributes.concat())
            .with_all(children.map(|child| self.digest(child)))
            .finish()
    }

    /// `PublicationInfo` holds the time of publication.
    fn counts(&self, node: NodeId) -> bool {
        match self.document.element(node) {
            Some(element) => !element.matches_name_ns(REGISTRATION, "PublicationInfo"),
            None => (self.document.text_content(node)).is_some_and(|text| !text.trim().is_empty()),
        }
    }

    /// The elements of this name below `ancestor`.
    fn find(&self, ancestor: NodeId, namespace: &str, name: &str) -> Vec<NodeId> {
        let mut nodes = self.document.descendants(ancestor);
        nodes.retain(|node| {
            let element = self.document.element(*node);
            element.is_some_and(|element| element.matches_name_ns(namespace, name))
        });
        nodes
    }

    /// Empty unless `node` is an element.
    fn name(&self, node: NodeId) -> &str {
        let element = self.document.element(node);
        element.map_or("", |element| &element.name.local_name)
    }

    fn attribute(&self, node: NodeId, name: &str) -> Option<&str> {
        self.document.get_attribute(node, name)
    }

    fn text(&self, node: NodeId) -> String {
        self.document.text_content_deep(node)
    }

    fn compact_text(&self, node: NodeId) -> String {
        self.text(node).split_whitespace().collect()
    }
}

/// `HTTP-POST` of a binding's URN, or `entity-category` of an attribute's URL.
fn last_part(uri: &str) -> &str {
    let parts = uri.rsplit([':', '/']);
    parts
        .into_iter()
        .find(|part| !part.is_empty())
        .unwrap_or(uri)
}
