//! `select` and `exclude`: which entities count, at an upstream or in a collection.

use std::sync::Arc;

use super::{CATEGORY, Entity, Member, Reason, Scope, description::Labels};
use crate::config::EntityRule;

/// An entity counts if it matches a rule of `select`, or there is none, and no rule of `exclude`.
pub struct Selection {
    select: Vec<Rule>,
    exclude: Vec<Rule>,
    /// Why an entity that matches no rule of `select` is left out.
    unselected: Reason,
}

struct Rule {
    keys: EntityRule,
    entity_ids: Scope,
    /// As the configuration has it.
    text: Arc<str>,
}

/// The texts of those rules of a [`Selection`] that have matched an entity so far.
pub type Matches = Vec<Arc<str>>;

impl Selection {
    pub fn new(select: &[EntityRule], exclude: &[EntityRule]) -> Self {
        let tables: Vec<_> = select.iter().map(EntityRule::to_string).collect();
        let unselected = format!("select = {}", tables.join(" or "));
        Self {
            select: select
                .iter()
                .map(|keys| Rule::new("select", keys))
                .collect(),
            exclude: exclude
                .iter()
                .map(|keys| Rule::new("exclude", keys))
                .collect(),
            unselected: Reason::Unselected(unselected.into()),
        }
    }

    /// Tells it from any other selection.
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.rules().map(|rule| &*rule.text)
    }

    /// Why an entity does not count, as far as its entityID alone can tell.
    pub fn rules_out(&self, entity_id: &[u8]) -> Option<Reason> {
        let mut selecting = self.select.iter();
        if !self.select.is_empty() && !selecting.any(|rule| rule.entity_ids.covers(entity_id)) {
            return Some(self.unselected.clone());
        }
        let mut excluding = self.exclude.iter().filter(|rule| !rule.keys.looks_inside());
        let rule = excluding.find(|rule| rule.entity_ids.covers(entity_id))?;
        Some(rule.excludes())
    }

    pub fn depends_on_name(&self) -> bool {
        self.rules().any(|rule| !rule.entity_ids.is_unlimited())
    }

    /// Why `member` does not count, if it does not. Each rule that it matches is added to `matches`.
    pub fn objection(&self, member: Member<'_>, matches: &mut Matches) -> Option<Reason> {
        let entity = member.entity;
        let mut candidates = self.rules().filter(|rule| rule.may_match(entity));
        let no_labels = Labels::default();
        let labels = if candidates.any(|rule| rule.keys.reads_extensions()) {
            member.labels()
        } else {
            Some(&no_labels)
        };
        let Some(labels) = labels else {
            let flaw = entity.malformed.clone();
            return Some(Reason::Malformed(
                flaw.unwrap_or("its extensions cannot be read".into()),
            ));
        };
        let selecting = first_match(&self.select, entity, labels, matches);
        let excluding = first_match(&self.exclude, entity, labels, matches);
        if selecting.is_none() && !self.select.is_empty() {
            return Some(self.unselected.clone());
        }
        excluding.map(Rule::excludes)
    }

    /// The rules that are in none of the `matches`, as the configuration has them.
    pub fn unused<'a>(&self, matches: impl Iterator<Item = &'a Matches> + Clone) -> Vec<String> {
        let unused = self
            .rules()
            .filter(|rule| !matches.clone().any(|each| each.contains(&rule.text)));
        unused.map(|rule| rule.text.to_string()).collect()
    }

    fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.select.iter().chain(&self.exclude)
    }
}

impl Rule {
    fn new(key: &str, keys: &EntityRule) -> Self {
        Self {
            entity_ids: Scope::new(&keys.entity_id.0),
            text: format!("{key} = {keys}").into(),
            keys: keys.clone(),
        }
    }

    /// Whether those keys hold that need no second look at the entity's text.
    fn may_match(&self, entity: &Entity) -> bool {
        self.entity_ids.covers(entity.id.as_bytes())
            && holds(&self.keys.role.0, |role| entity.has_role(*role))
    }

    fn matches(&self, entity: &Entity, labels: &Labels) -> bool {
        let keys = &self.keys;
        let registrar = labels.registrar.as_deref();
        self.may_match(entity)
            && holds(&keys.registrar.0, |wanted| {
                registrar.is_some_and(|own| [own, "*"].contains(&wanted.trim()))
            })
            && holds(&keys.category.0, |wanted| labels.has(CATEGORY, wanted))
            && holds(&keys.attribute.0, |wanted| {
                let mut values = labels.values_of(&wanted.name);
                values.any(|value| holds(&wanted.value.0, |wanted| wanted.trim() == value))
            })
    }

    fn excludes(&self) -> Reason {
        Reason::Excluded(Arc::clone(&self.text))
    }
}

/// The first of the `rules` that the entity matches. All that it matches are added to `matches`.
fn first_match<'a>(
    rules: &'a [Rule],
    entity: &Entity,
    labels: &Labels,
    matches: &mut Matches,
) -> Option<&'a Rule> {
    let mut first = None;
    for rule in rules.iter().filter(|rule| rule.matches(entity, labels)) {
        first.get_or_insert(rule);
        if !matches.contains(&rule.text) {
            matches.push(Arc::clone(&rule.text));
        }
    }
    first
}

/// A key that is not set holds. One that is set holds if one of its `members` does.
fn holds<T>(members: &[T], is_met: impl FnMut(&T) -> bool) -> bool {
    members.is_empty() || members.iter().any(is_met)
}
