//! One entity as an operator reads it, and what of it counts when two versions are compared.

use base64::{Engine, prelude::BASE64_STANDARD};

use crate::{
    digest::{Digest, Fingerprint},
    mdq::{
        admit::{self, Member},
        xml::{Content, Reader, Tree, Vocabulary},
    },
    report::{CertificateSummary, Comparable, Description, Endpoint, Role, RoleKey},
};

/// What a publisher changes each time it signs, on roles as well as on the entity.
const PASSING_ATTRIBUTES: [&str; 3] = ["ID", "validUntil", "cacheDuration"];

/// An entity's text with all that it inherits, and without its signature and dates.
pub struct Readable(Vec<u8>);

impl Readable {
    pub fn of(member: Member<'_>) -> Self {
        Self(member.standalone())
    }

    /// Its names, registrar and attributes are those that discovery and selections go by. The rest is
    /// missing if the entity is too large for a tree.
    pub fn describe(&self) -> Description {
        let stated = admit::Description::read(&self.0).unwrap_or_default();
        let mut description = Description::default();
        let names = [
            stated.display_names,
            stated.service_names,
            stated.organization_display_names,
        ];
        for name in names.iter().flatten() {
            description.add_name(&name.text);
        }
        description.add_fact(
            "Registered by",
            &stated.labels.registrar.unwrap_or_default(),
        );
        for (name, value) in &stated.labels.attributes {
            description.add_fact(last_part(name), value);
        }
        if let Some(entity) = self.tree() {
            add_facts(&entity, &mut description);
            description.roles = roles(&entity);
        }
        description
    }

    pub fn comparable(&self) -> Comparable {
        let Some(entity) = self.tree() else {
            return Comparable::opaque(Digest::of(&self.0));
        };
        let roles = Description {
            roles: roles(&entity),
            ..Description::default()
        };
        roles.comparable(digest(&entity))
    }

    fn tree(&self) -> Option<Tree<'_>> {
        let mut reader = Reader::of_own(&self.0).ok()?;
        let root = reader.child().ok()??;
        Tree::read(&root, &mut reader).ok()
    }
}

fn add_facts(entity: &Tree<'_>, description: &mut Description) {
    for scope in find(entity, Vocabulary::Shibboleth, "Scope") {
        description.add_fact("Scope", &scope.text());
    }
    for contact in find(entity, Vocabulary::Metadata, "ContactPerson") {
        let kind = contact.attribute("contactType").unwrap_or("other");
        for address in find(contact, Vocabulary::Metadata, "EmailAddress") {
            description.add_fact(&format!("Contact, {kind}"), &address.text());
        }
    }
}

fn roles(entity: &Tree<'_>) -> Vec<Role> {
    let descriptors = entity
        .children()
        .filter(|child| child.name.ends_with("Descriptor"));
    descriptors.map(role).collect()
}

fn role(descriptor: &Tree<'_>) -> Role {
    let name = match descriptor.name {
        "IDPSSODescriptor" => "Identity provider",
        "SPSSODescriptor" => "Service provider",
        "AttributeAuthorityDescriptor" => "Attribute authority",
        other => other,
    };
    let mut role = Role {
        name: name.into(),
        ..Role::default()
    };
    for part in descriptor.descendants() {
        let binding = part.attribute("Binding").map(last_part);
        for attribute in ["Location", "ResponseLocation"] {
            let location = part.attribute(attribute);
            role.endpoints.extend(location.map(|location| Endpoint {
                service: part.name.into(),
                binding: binding.map(Into::into),
                location: location.into(),
            }));
        }
    }
    role.keys
        .extend(find(descriptor, Vocabulary::Metadata, "KeyDescriptor").flat_map(keys));
    role
}

/// One for each of its certificates, or one for all else that it says of a key.
fn keys(descriptor: &Tree<'_>) -> Vec<RoleKey> {
    let purpose = descriptor.attribute("use");
    let mut keys = Vec::new();
    for element in find(descriptor, Vocabulary::Signature, "X509Certificate") {
        let base64 = compact_text(element);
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
            digest: digest(descriptor),
        });
    }
    keys
}

/// The same whatever the prefixes, the order of attributes, the comments and the indentation.
fn digest(element: &Tree<'_>) -> Digest {
    if element.is(Vocabulary::Signature, "X509Certificate") {
        return Digest::of(compact_text(element).as_bytes());
    }
    let mut attributes: Vec<_> = (element.attributes.iter())
        .map(|attribute| [attribute.local_name, &attribute.value])
        .filter(|[name, _]| !PASSING_ATTRIBUTES.contains(name))
        .collect();
    attributes.sort_unstable();
    let contents = element.contents.iter().filter_map(|content| match content {
        // It holds the time of publication.
        Content::Element(child) if child.is(Vocabulary::Registration, "PublicationInfo") => None,
        Content::Element(child) => Some(digest(child)),
        Content::Text(text) if text.trim().is_empty() => None,
        Content::Text(text) => Some(
            Fingerprint::new("text")
                .with_all(text.split_whitespace())
                .finish(),
        ),
    });
    Fingerprint::new(element.name)
        .with(&*element.namespace)
        .with_all(attributes.concat())
        .with_all(contents)
        .finish()
}

/// The elements of this name below `ancestor`.
fn find<'t, 'a>(
    ancestor: &'t Tree<'a>,
    vocabulary: Vocabulary,
    name: &str,
) -> impl Iterator<Item = &'t Tree<'a>> {
    ancestor
        .descendants()
        .filter(move |each| each.is(vocabulary, name))
}

fn compact_text(element: &Tree<'_>) -> String {
    element.text().split_whitespace().collect()
}

/// `HTTP-POST` of a binding's URN, or `entity-category` of an attribute's URL.
fn last_part(uri: &str) -> &str {
    let parts = uri.rsplit([':', '/']);
    parts
        .into_iter()
        .find(|part| !part.is_empty())
        .unwrap_or(uri)
}
