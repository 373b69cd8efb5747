//! What an entity says about itself for people to read, and for selections to go by.

use std::sync::Arc;

use super::Member;
use crate::mdq::xml::{Flaw, Reader, Vocabulary};

/// The entity attribute whose values are the entity's categories (RFC 8409).
pub const CATEGORY: &str = "http://macedir.org/entity-category";

/// A repeated scope is looked for among so many.
const MOST_COMPARED: usize = 100;

/// An entity's names, logos, scopes, registrar and attributes, with those that it inherits.
#[derive(Default)]
#[cfg_attr(any(test, fuzzing), derive(Debug, PartialEq))]
pub struct Description {
    pub labels: Labels,
    pub organization_names: Vec<Localized>,
    pub organization_display_names: Vec<Localized>,
    pub organization_urls: Vec<Localized>,
    pub service_names: Vec<Localized>,
    /// Those of all its roles, in document order.
    pub display_names: Vec<Localized>,
    /// That of its IdP role if that has one, else that of its first role that has.
    pub ui: UiInfo,
    pub is_ui_of_idp: bool,
    /// Those of the entity itself and of its IdP role: domains, and regular expressions for domains.
    pub scopes: Vec<String>,
    pub scope_patterns: Vec<String>,
    pub domain_hints: Vec<String>,
    pub geolocation_hints: Vec<String>,
    pub discovery_responses: Vec<String>,
}

/// What an entity's registrar vouches for, and selections go by.
#[derive(Default)]
#[cfg_attr(any(test, fuzzing), derive(Debug, PartialEq))]
pub struct Labels {
    pub registrar: Option<String>,
    /// Each value of each entity attribute, after the attribute's name.
    pub attributes: Vec<(Arc<str>, String)>,
}

/// The contents of `mdui:UIInfo`.
#[derive(Default)]
#[cfg_attr(any(test, fuzzing), derive(Debug, PartialEq))]
pub struct UiInfo {
    pub display_names: Vec<Localized>,
    pub descriptions: Vec<Localized>,
    pub keywords: Vec<Localized>,
    pub information_urls: Vec<Localized>,
    pub privacy_statement_urls: Vec<Localized>,
    pub logos: Vec<Logo>,
}

/// A text, and its language if that is stated.
#[derive(Clone)]
#[cfg_attr(any(test, fuzzing), derive(Debug, PartialEq))]
pub struct Localized {
    pub text: String,
    pub language: Option<String>,
}

/// An image. Its sizes are as they are written.
#[cfg_attr(any(test, fuzzing), derive(Debug, PartialEq))]
pub struct Logo {
    pub url: Localized,
    pub width: Option<String>,
    pub height: Option<String>,
}

/// Reads one entity by descending into it. Each method starts after a start tag, and reads up to
/// the end of that element.
struct Describer<'a> {
    reader: Reader<'a>,
    found: Description,
    /// Whether the role that is being read is the IdP's.
    in_idp: bool,
    has_ui: bool,
}

impl Description {
    /// None if the entity, with what it inherits, passes a limit of the reader.
    pub fn of(member: Member<'_>) -> Option<Self> {
        Self::read(&member.standalone())
    }

    /// The same from the text of [`Member::standalone`].
    pub fn read(standalone: &[u8]) -> Option<Self> {
        let mut describer = Describer {
            reader: Reader::of_own(standalone).ok()?,
            found: Self::default(),
            in_idp: false,
            has_ui: false,
        };
        describer.reader.child().ok()?;
        describer.entity().ok()?;
        Some(describer.found)
    }
}

impl Labels {
    pub fn weight(&self) -> usize {
        let values = self.attributes.iter().map(|(_, value)| value.len());
        size_of::<Self>() + size_of_val(&self.attributes[..]) + values.sum::<usize>()
    }

    pub fn values_of<'a>(&'a self, attribute: &'a str) -> impl Iterator<Item = &'a str> {
        let attributes = self.attributes.iter();
        attributes
            .filter(move |(name, _)| **name == *attribute.trim())
            .map(|(_, value)| &**value)
    }

    pub fn has(&self, attribute: &str, value: &str) -> bool {
        self.values_of(attribute).any(|own| own == value.trim())
    }
}

impl Describer<'_> {
    fn entity(&mut self) -> Result<(), Flaw> {
        while let Some(child) = self.reader.child()? {
            match child.expanded_name() {
                (Vocabulary::Metadata, "Extensions") => self.entity_extensions()?,
                (Vocabulary::Metadata, "Organization") => self.organization()?,
                (Vocabulary::Metadata, name) if name.ends_with("Descriptor") => {
                    self.in_idp = name == "IDPSSODescriptor";
                    self.role()?;
                }
                _ => self.reader.skip()?,
            }
        }
        Ok(())
    }

    /// Registrars vouch for the registration and the attributes only here. Elsewhere an entity could have written them itself.
    fn entity_extensions(&mut self) -> Result<(), Flaw> {
        while let Some(child) = self.reader.child()? {
            match child.expanded_name() {
                (Vocabulary::Registration, "RegistrationInfo") => {
                    let registrar = self.attribute("registrationAuthority");
                    self.found.labels.registrar = self.found.labels.registrar.take().or(registrar);
                    self.reader.skip()?;
                }
                (Vocabulary::EntityAttributes, "EntityAttributes") => self.entity_attributes()?,
                (Vocabulary::Shibboleth, "Scope") => self.scope()?,
                _ => self.reader.skip()?,
            }
        }
        Ok(())
    }

    fn entity_attributes(&mut self) -> Result<(), Flaw> {
        while let Some(child) = self.reader.child()? {
            if child.expanded_name() != (Vocabulary::Assertion, "Attribute") {
                self.reader.skip()?;
                continue;
            }
            let name: Arc<str> = self.attribute("Name").unwrap_or_default().into();
            while self.reader.child()?.is_some() {
                let value = self.reader.text()?;
                self.found
                    .labels
                    .attributes
                    .push((Arc::clone(&name), value));
            }
        }
        Ok(())
    }

    fn organization(&mut self) -> Result<(), Flaw> {
        while let Some(child) = self.reader.child()? {
            let text = self.localized()?;
            let list = match child.expanded_name() {
                (Vocabulary::Metadata, "OrganizationName") => &mut self.found.organization_names,
                (Vocabulary::Metadata, "OrganizationDisplayName") => {
                    &mut self.found.organization_display_names
                }
                (Vocabulary::Metadata, "OrganizationURL") => &mut self.found.organization_urls,
                _ => continue,
            };
            list.extend(text);
        }
        Ok(())
    }

    fn role(&mut self) -> Result<(), Flaw> {
        while let Some(child) = self.reader.child()? {
            match child.expanded_name() {
                (Vocabulary::Metadata, "Extensions") => self.role_extensions()?,
                (Vocabulary::Metadata, "AttributeConsumingService") => self.service()?,
                _ => self.reader.skip()?,
            }
        }
        Ok(())
    }

    fn service(&mut self) -> Result<(), Flaw> {
        while let Some(child) = self.reader.child()? {
            let text = self.localized()?;
            if child.expanded_name() == (Vocabulary::Metadata, "ServiceName") {
                self.found.service_names.extend(text);
            }
        }
        Ok(())
    }

    fn role_extensions(&mut self) -> Result<(), Flaw> {
        while let Some(child) = self.reader.child()? {
            match child.expanded_name() {
                (Vocabulary::Ui, "UIInfo") => {
                    let ui = self.ui_info()?;
                    self.found
                        .display_names
                        .extend_from_slice(&ui.display_names);
                    if self.in_idp || !self.has_ui {
                        self.found.ui = ui;
                        self.found.is_ui_of_idp = self.in_idp;
                    }
                    self.has_ui = true;
                }
                (Vocabulary::Ui, "DiscoHints") => self.hints()?,
                (Vocabulary::Shibboleth, "Scope") if self.in_idp => self.scope()?,
                (Vocabulary::Discovery, "DiscoveryResponse") => {
                    let location = self.attribute("Location");
                    self.found.discovery_responses.extend(location);
                    self.reader.skip()?;
                }
                _ => self.reader.skip()?,
            }
        }
        Ok(())
    }

    fn scope(&mut self) -> Result<(), Flaw> {
        let is_pattern = matches!(self.attribute("regexp").as_deref(), Some("true" | "1"));
        let scope = self.reader.text()?;
        let known = if is_pattern {
            &mut self.found.scope_patterns
        } else {
            &mut self.found.scopes
        };
        // Many state the same on the entity and on its role.
        if !scope.is_empty() && !known.iter().take(MOST_COMPARED).any(|own| *own == scope) {
            known.push(scope);
        }
        Ok(())
    }

    fn ui_info(&mut self) -> Result<UiInfo, Flaw> {
        let mut ui = UiInfo::default();
        while let Some(child) = self.reader.child()? {
            let width = self.attribute("width");
            let height = self.attribute("height");
            let Some(text) = self.localized()? else {
                continue;
            };
            match child.expanded_name() {
                (Vocabulary::Ui, "DisplayName") => ui.display_names.push(text),
                (Vocabulary::Ui, "Description") => ui.descriptions.push(text),
                (Vocabulary::Ui, "Keywords") => ui.keywords.push(text),
                (Vocabulary::Ui, "InformationURL") => ui.information_urls.push(text),
                (Vocabulary::Ui, "PrivacyStatementURL") => ui.privacy_statement_urls.push(text),
                (Vocabulary::Ui, "Logo") => ui.logos.push(Logo {
                    url: text,
                    width,
                    height,
                }),
                _ => {}
            }
        }
        Ok(ui)
    }

    fn hints(&mut self) -> Result<(), Flaw> {
        while let Some(child) = self.reader.child()? {
            let hint = self.localized()?.map(|hint| hint.text);
            match child.expanded_name() {
                (Vocabulary::Ui, "DomainHint") => self.found.domain_hints.extend(hint),
                (Vocabulary::Ui, "GeolocationHint") => self.found.geolocation_hints.extend(hint),
                _ => {}
            }
        }
        Ok(())
    }

    /// None if the element that has just begun holds no text.
    fn localized(&mut self) -> Result<Option<Localized>, Flaw> {
        let language = self.attribute("xml:lang");
        let text = self.reader.text()?;
        Ok((!text.is_empty()).then_some(Localized { text, language }))
    }

    fn attribute(&self, name: &str) -> Option<String> {
        Some(self.reader.attribute(name)?.trim().into())
    }
}
