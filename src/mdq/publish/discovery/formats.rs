//! An entity in the two JSON formats of discovery services: pyFF's, which thiss.io reads too, and
//! Shibboleth's DiscoFeed.

use std::{collections::BTreeMap, sync::LazyLock};

use serde::Serialize;

use crate::{
    config::EntityRole,
    mdq::admit::{CATEGORY, Description, Entity, Localized, Logo, UiInfo},
};

const HIDDEN: &str = "http://refeds.org/category/hide-from-discovery";
const CATEGORY_SUPPORT: &str = "http://macedir.org/entity-category-support";
const ASSURANCE: &str = "urn:oasis:names:tc:SAML:attribute:assurance-certification";

/// The language of a title, and of a text that states none.
const ENGLISH: &str = "en";

/// An entity in pyFF's format.
#[derive(Serialize)]
pub struct Row<'a> {
    #[serde(rename = "entityID")]
    saml_entity_id: &'a str,
    entity_id: &'a str,
    id: String,
    pub title: &'a str,
    descr: &'a str,
    title_langs: BTreeMap<String, &'a str>,
    descr_langs: BTreeMap<String, &'a str>,
    auth: &'static str,
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    role: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    hidden: Option<&'static str>,
    #[serde(skip_serializing_if = "String::is_empty")]
    scope: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    domain: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    name_tag: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    keywords: Option<&'a str>,
    #[serde(rename = "registrationAuthority")]
    #[serde(skip_serializing_if = "Option::is_none")]
    registrar: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    privacy_statement_url: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    entity_icon_url: Option<Icon<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    geo: Option<Position<'a>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    entity_category: Vec<&'a str>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    entity_category_support: Vec<&'a str>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    assurance_certification: Vec<&'a str>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    discovery_responses: &'a [String],
}

#[derive(Serialize)]
struct Icon<'a> {
    url: &'a str,
    width: Option<&'a str>,
    height: Option<&'a str>,
}

#[derive(Serialize)]
struct Position<'a> {
    lat: &'a str,
    long: &'a str,
}

/// An IdP in Shibboleth's format.
#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
pub struct FeedItem<'a> {
    #[serde(rename = "entityID")]
    entity_id: &'a str,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    display_names: Vec<FeedValue<'a>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    descriptions: Vec<FeedValue<'a>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    keywords: Vec<FeedValue<'a>>,
    #[serde(rename = "InformationURLs", skip_serializing_if = "Vec::is_empty")]
    information_urls: Vec<FeedValue<'a>>,
    #[serde(rename = "PrivacyStatementURLs", skip_serializing_if = "Vec::is_empty")]
    privacy_statement_urls: Vec<FeedValue<'a>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    logos: Vec<FeedValue<'a>>,
}

#[derive(Serialize)]
struct FeedValue<'a> {
    value: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    height: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    width: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lang: Option<&'a str>,
}

/// Drops the URLs that a page must not be given: `javascript:` and the like.
pub fn keep_safe_urls(description: &mut Description) {
    let ui = &mut description.ui;
    for pages in [
        &mut ui.information_urls,
        &mut ui.privacy_statement_urls,
        &mut description.organization_urls,
    ] {
        pages.retain(|page| is_web_url(&page.text));
    }
    ui.logos.retain(|logo| {
        let url = &logo.url.text;
        is_web_url(url) || starts_with(url, "data:image/")
    });
    description
        .discovery_responses
        .retain(|url| is_web_url(url));
}

pub fn is_hidden(description: &Description) -> bool {
    description.labels.has(CATEGORY, HIDDEN)
}

/// The kinds of name that an entity may have, from the least fit to be its title to the most.
pub fn names(description: &Description) -> [&[Localized]; 4] {
    [
        &description.organization_names,
        &description.organization_display_names,
        &description.service_names,
        &description.display_names,
    ]
}

pub fn title_of(description: &Description) -> Option<&str> {
    best_of(&[&description.ui.display_names]).or(best_of(&names(description)))
}

impl<'a> Row<'a> {
    pub fn new(entity: &'a Entity, description: &'a Description) -> Self {
        let ui = &description.ui;
        let names = names(description);
        let title = title_of(description);
        let summaries = [&description.organization_urls[..], &ui.descriptions];
        let is_idp = entity.has_role(EntityRole::Idp);
        let role = if is_idp {
            Some("idp")
        } else {
            entity.has_role(EntityRole::Sp).then_some("sp")
        };
        let hidden = if is_hidden(description) {
            "true"
        } else {
            "false"
        };
        let domain = match &description.scopes[..] {
            [only] => Some(&**only),
            _ => None,
        };
        let first_label = domain.and_then(|domain| domain.split('.').next());
        let mut logos = ui.logos.iter();
        let logo = logos
            .find(|logo| is_english(&logo.url))
            .or(ui.logos.first());
        let mut hints = description.geolocation_hints.iter();
        Self {
            saml_entity_id: &entity.id,
            entity_id: &entity.id,
            id: format!("{{sha1}}{}", hex::encode(entity.hash.0)),
            title: title.unwrap_or(&entity.id),
            descr: best_of(&summaries).unwrap_or_default(),
            title_langs: by_language(&names),
            descr_langs: by_language(&summaries),
            auth: "saml",
            role,
            hidden: is_idp.then_some(hidden),
            scope: description.scopes.join(","),
            domain,
            name_tag: first_label.map(str::to_uppercase),
            keywords: best_of(&[&ui.keywords]),
            registrar: description.labels.registrar.as_deref(),
            privacy_statement_url: best_of(&[&ui.privacy_statement_urls]),
            entity_icon_url: logo.map(Icon::new),
            geo: hints.find_map(|hint| Position::read(hint)),
            entity_category: description.labels.values_of(CATEGORY).collect(),
            entity_category_support: description.labels.values_of(CATEGORY_SUPPORT).collect(),
            assurance_certification: description.labels.values_of(ASSURANCE).collect(),
            discovery_responses: &description.discovery_responses,
        }
    }
}

impl<'a> Icon<'a> {
    fn new(logo: &'a Logo) -> Self {
        Self {
            url: &logo.url.text,
            width: logo.width.as_deref(),
            height: logo.height.as_deref(),
        }
    }
}

impl<'a> Position<'a> {
    /// From a `geo` URI (RFC 5870).
    fn read(uri: &'a str) -> Option<Self> {
        let mut parts = uri.strip_prefix("geo:")?.split([',', ';']).map(str::trim);
        Some(Self {
            lat: parts.next()?,
            long: parts.next()?,
        })
    }
}

impl<'a> FeedItem<'a> {
    /// Without a display name, it has its organisation's, as with Shibboleth's `legacyOrgNames`.
    pub fn new(entity: &'a Entity, description: &'a Description) -> Self {
        static NONE: LazyLock<UiInfo> = LazyLock::new(UiInfo::default);
        let ui = if description.is_ui_of_idp {
            &description.ui
        } else {
            &*NONE
        };
        let names = match &ui.display_names[..] {
            [] => &description.organization_display_names,
            _ => &ui.display_names,
        };
        let logos = ui.logos.iter().map(|logo| FeedValue {
            height: logo.height.as_deref(),
            width: logo.width.as_deref(),
            ..FeedValue::new(&logo.url)
        });
        Self {
            entity_id: &entity.id,
            display_names: FeedValue::list(names),
            descriptions: FeedValue::list(&ui.descriptions),
            keywords: FeedValue::list(&ui.keywords),
            information_urls: FeedValue::list(&ui.information_urls),
            privacy_statement_urls: FeedValue::list(&ui.privacy_statement_urls),
            logos: logos.collect(),
        }
    }
}

impl<'a> FeedValue<'a> {
    fn new(text: &'a Localized) -> Self {
        Self {
            value: &text.text,
            height: None,
            width: None,
            lang: text.language.as_deref(),
        }
    }

    fn list(texts: &'a [Localized]) -> Vec<Self> {
        texts.iter().map(Self::new).collect()
    }
}

/// From the last of the `kinds` that has any text: the English one, or else the first.
fn best_of<'a>(kinds: &[&'a [Localized]]) -> Option<&'a str> {
    let texts = kinds.iter().rfind(|texts| !texts.is_empty())?;
    let best = texts
        .iter()
        .find(|text| is_english(text))
        .or(texts.first())?;
    Some(&best.text)
}

/// For each language, the text of the last of the `kinds` that has one.
fn by_language<'a>(kinds: &[&'a [Localized]]) -> BTreeMap<String, &'a str> {
    let tagged = kinds.iter().copied().flatten();
    let tagged = tagged.map(|text| (text.language.as_deref().unwrap_or(ENGLISH), &*text.text));
    // Pages look a language up by its first part alone, so `en-GB` is `en` too, unless there is one.
    let primaries = tagged.clone().map(|(tag, text)| (primary(tag), text));
    primaries
        .chain(tagged.map(|(tag, text)| (tag.into(), text)))
        .collect()
}

fn primary(tag: &str) -> String {
    tag.split(['-', '_'])
        .next()
        .unwrap_or(tag)
        .to_ascii_lowercase()
}

fn is_english(text: &Localized) -> bool {
    text.language
        .as_deref()
        .is_none_or(|own| primary(own) == ENGLISH)
}

fn is_web_url(url: &str) -> bool {
    starts_with(url, "https://") || starts_with(url, "http://")
}

/// A URL's scheme and a media type may be in any case.
fn starts_with(url: &str, start: &str) -> bool {
    url.get(..start.len())
        .is_some_and(|own| own.eq_ignore_ascii_case(start))
}
