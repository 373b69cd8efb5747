//! Checking an entity against SAML's metadata schemas, node by node as it is read.
//!
//! `table` says what each known element may hold, and `values` what its texts may be. Unknown
//! extensions pass. In doubt the check lets pass, since a refusal can cost an entity its logins.

mod table;
mod values;

use std::sync::Arc;

use self::table::{Content, Model, Particle};
use crate::mdq::xml::{Element, METADATA, Node, Reader, Vocabulary, trim};

const INSTANCE: &str = "http://www.w3.org/2001/XMLSchema-instance";

/// Checks one element after another, each with all that is in it.
#[derive(Default)]
pub struct Checker<'a> {
    open: Vec<Open<'a>>,
    /// That of the innermost element, if its model gives it a type.
    text: String,
    /// The first mistake, and the position of its element.
    mistake: Option<(String, usize)>,
    /// A position, and the line ends before it. So no line is counted twice.
    counted: (usize, usize),
}

/// An element that has begun.
struct Open<'a> {
    name: (Vocabulary, &'a str),
    start: usize,
    rule: Rule,
    /// The particle that its last child has matched, and that child's name.
    progress: Option<(usize, &'a str)>,
}

#[derive(Clone, Copy)]
enum Rule {
    Known(&'static Model),
    /// It may hold anything, but known elements in it are checked.
    Lax,
    /// Nothing in it is checked.
    Skip,
}

impl<'a> Checker<'a> {
    /// `reader` has just given `node`.
    pub fn take(&mut self, node: &Node<'a>, reader: &Reader<'a>) {
        if self.mistake.is_some() {
            return;
        }
        let result = match node {
            Node::Start(element) => self.enter(element, reader),
            Node::Text(text) => self.characters(text),
            Node::End(_) => self.leave(),
            _ => Ok(()),
        };
        if let (Err(mistake), Some(open)) = (result, self.open.last()) {
            self.mistake = Some((format!("{} {mistake}", open.name.1), open.start));
        }
    }

    /// The first mistake since the last call, with its line.
    pub fn finish(&mut self, reader: &Reader<'a>) -> Option<Arc<str>> {
        self.open.clear();
        let (mistake, position) = self.mistake.take()?;
        let (from, before) = self.counted;
        self.counted = (position, before + reader.line_ends_in(from..position));
        Some(format!("line {}: {mistake}", self.counted.1 + 1).into())
    }

    fn enter(&mut self, element: &Element<'a>, reader: &Reader<'a>) -> Result<(), String> {
        let name = element.expanded_name();
        let mut is_skipped = false;
        if let Some(parent) = self.open.last_mut() {
            parent.admit(element, reader)?;
            is_skipped = matches!(parent.rule, Rule::Skip);
        }
        let rule = if is_skipped {
            Ok(Rule::Skip)
        } else {
            rule_for(name, reader)
        };
        self.text.clear();
        self.open.push(Open {
            name,
            start: element.tag.start,
            rule: *rule.as_ref().unwrap_or(&Rule::Skip),
            progress: None,
        });
        match rule? {
            Rule::Known(model) => check_attributes(model, reader),
            Rule::Lax | Rule::Skip => Ok(()),
        }
    }

    fn characters(&mut self, text: &str) -> Result<(), String> {
        match self.open.last().and_then(Open::content) {
            Some(Content::Text(_)) => self.text.push_str(text),
            Some(Content::Elements(_)) if !trim(text).is_empty() => {
                return Err("may hold no text".into());
            }
            _ => {}
        }
        Ok(())
    }

    fn leave(&mut self) -> Result<(), String> {
        let Some(open) = self.open.last() else {
            return Ok(());
        };
        if let Some(Content::Text(kind)) = open.content()
            && !kind.admits(&self.text)
        {
            return Err(format!("must hold {kind}"));
        }
        if let Some(missing) = open.unmatched().find(|(_, particle)| particle.is_required) {
            return Err(format!("lacks {}", missing.1));
        }
        self.open.pop();
        Ok(())
    }
}

impl<'a> Open<'a> {
    fn content(&self) -> Option<Content> {
        match self.rule {
            Rule::Known(model) => Some(model.content),
            Rule::Lax | Rule::Skip => None,
        }
    }

    fn particles(&self) -> impl Iterator<Item = (usize, &'static Particle)> + use<> {
        let groups = match self.content() {
            Some(Content::Elements(groups) | Content::Mixed(groups)) => groups,
            Some(Content::Text(_) | Content::Anything) | None => &[],
        };
        groups.iter().copied().flatten().enumerate()
    }

    /// The particles after the one that its last child has matched.
    fn unmatched(&self) -> impl Iterator<Item = (usize, &'static Particle)> + use<> {
        self.particles()
            .skip(self.progress.map_or(0, |(index, _)| index + 1))
    }

    /// Moves on to the particle that `child` matches.
    fn admit(&mut self, child: &Element<'a>, reader: &Reader<'a>) -> Result<(), String> {
        if matches!(self.content(), None | Some(Content::Anything)) {
            return Ok(());
        }
        let name = child.expanded_name();
        let is_foreign = name.0 != self.name.0 && !reader.namespace(child.prefix).is_empty();
        let matches = |particle: &Particle| particle.matches(name, is_foreign);
        if let Some((index, last)) = self.progress
            && self
                .particles()
                .nth(index)
                .is_some_and(|(_, own)| own.repeats && matches(own))
            && table::may_follow(last, name.1)
        {
            return Ok(());
        }
        let mut missing = None;
        for (index, particle) in self.unmatched() {
            match (matches(particle), missing) {
                (true, None) => {
                    self.progress = Some((index, name.1));
                    return Ok(());
                }
                (true, Some(missing)) => return Err(format!("lacks {missing} before {}", name.1)),
                (false, None) if particle.is_required => missing = Some(particle),
                (false, _) => {}
            }
        }
        match self.progress {
            Some((_, last)) if self.particles().any(|(_, particle)| matches(particle)) => {
                Err(format!("may not have {} after {last}", name.1))
            }
            _ => Err(format!("may not hold {}", child.name)),
        }
    }
}

/// For the element that `reader` has just begun.
fn rule_for(name: (Vocabulary, &str), reader: &Reader<'_>) -> Result<Rule, String> {
    let mut attributes = reader.attributes().iter();
    let given_type = attributes.find(|own| own.local_name == "type" && own.namespace == INSTANCE);
    let model = match (name, given_type) {
        // It is cut out of whatever is written here.
        ((Vocabulary::Signature, "Signature"), _) => return Ok(Rule::Skip),
        (_, Some(given)) => model_for_type(name, trim(&given.value), reader)?,
        ((Vocabulary::Metadata, "RoleDescriptor"), None) => {
            return Err("lacks the attribute xsi:type".into());
        }
        (_, None) => table::model(name),
    };
    Ok(model.map_or(Rule::Lax, Rule::Known))
}

/// For an element whose `xsi:type` is `given`. A type from elsewhere does not excuse it from its own
/// model, since no client that validates knows that type.
fn model_for_type(
    name: (Vocabulary, &str),
    given: &str,
    reader: &Reader<'_>,
) -> Result<Option<&'static Model>, String> {
    let (prefix, local) = given.split_once(':').unwrap_or(("", given));
    let namespace = reader.namespace(prefix);
    if namespace.is_empty() && !prefix.is_empty() {
        return Err(format!(
            "has the type {given}, whose prefix is not declared"
        ));
    }
    let of_metadata = local.strip_suffix("Type").filter(|_| namespace == METADATA);
    match (name, of_metadata) {
        ((Vocabulary::Metadata, "RoleDescriptor"), role) => match role.and_then(table::role) {
            Some(model) => Ok(Some(model)),
            None => Err(format!("has the type {given}, which SAML does not define")),
        },
        ((_, own), Some(other)) if own != other && other.ends_with("Descriptor") => {
            Err(format!("may not have the type {given}"))
        }
        (_, Some(other)) => Ok(table::derived(name, other).or_else(|| table::model(name))),
        (_, None) => Ok(table::model(name)),
    }
}

fn check_attributes(model: &Model, reader: &Reader<'_>) -> Result<(), String> {
    let declared = || model.attributes.iter().copied().flatten();
    for given in reader.attributes() {
        match declared().find(|own| own.name == given.name) {
            Some(own) if !own.kind.admits(&given.value) => {
                return Err(format!("must have {} as its {}", own.kind, own.name));
            }
            Some(_) => {}
            None if given.namespace == INSTANCE || (model.is_open && !given.prefix.is_empty()) => {}
            None => return Err(format!("may not have the attribute {}", given.name)),
        }
    }
    match declared().find(|own| own.is_required && reader.attribute(own.name).is_none()) {
        Some(missing) => Err(format!("lacks the attribute {}", missing.name)),
        None => Ok(()),
    }
}
