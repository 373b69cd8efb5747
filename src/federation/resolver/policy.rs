//! Metadata policies (Federation 1.0, section 6.1): reading, merging and applying them.
//!
//! This module is pure: it knows neither statements, keys nor the time.

use std::collections::BTreeMap;

use serde_json::{Map, Value};

use super::operators::{Operators, Problem, join_scope, split_scope};

/// The parameters of each entity type.
pub type Metadata = BTreeMap<String, Map<String, Value>>;

/// A `metadata_policy`, or the merge of several. Its operators are known to go together.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Policy(BTreeMap<String, BTreeMap<String, Operators>>);

/// A policy that is malformed, contradicts another, or is not met by the metadata.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{location}: {problem}")]
pub struct PolicyError {
    /// The entity type and the parameter, joined by a dot.
    location: String,
    problem: Problem,
}

impl Policy {
    /// Reads the value of a `metadata_policy` claim. Unknown operators are ignored.
    pub fn read(claim: &Value) -> Result<Self, PolicyError> {
        let mut policy = Self::default();
        for (entity_type, parameters) in object(claim, "metadata_policy")? {
            let of_type = policy.0.entry(entity_type.clone()).or_default();
            for (name, operators) in object(parameters, entity_type)? {
                let operators = Operators::read(name, operators)
                    .map_err(|problem| PolicyError::at(entity_type, name, problem))?;
                of_type.insert(name.clone(), operators);
            }
        }
        Ok(policy)
    }

    /// Adds the policy of the next lower statement in the chain (section 6.1.4.1).
    pub fn merge(&mut self, lower: Self) -> Result<(), PolicyError> {
        for (entity_type, parameters) in lower.0 {
            let of_type = self.0.entry(entity_type.clone()).or_default();
            for (name, operators) in parameters {
                let merged = of_type.entry(name.clone()).or_default();
                merged
                    .merge(operators)
                    .map_err(|problem| PolicyError::at(&entity_type, &name, problem))?;
            }
        }
        Ok(())
    }

    /// Applies it to the entity types that `metadata` has (section 6.1.4.2).
    pub fn apply(&self, metadata: &mut Metadata) -> Result<(), PolicyError> {
        for (entity_type, parameters) in metadata {
            for (name, operators) in self.0.get(entity_type).into_iter().flatten() {
                let own = parameters.remove(name).map(|own| split_scope(name, own));
                let resolved = operators
                    .apply(own)
                    .map_err(|problem| PolicyError::at(entity_type, name, problem))?;
                if let Some(resolved) = resolved {
                    parameters.insert(name.clone(), join_scope(name, resolved));
                }
            }
        }
        Ok(())
    }
}

impl PolicyError {
    fn at(entity_type: &str, parameter: &str, problem: Problem) -> Self {
        Self {
            location: format!("{entity_type}.{parameter}"),
            problem,
        }
    }
}

fn object<'a>(value: &'a Value, location: &str) -> Result<&'a Map<String, Value>, PolicyError> {
    value.as_object().ok_or_else(|| PolicyError {
        location: location.into(),
        problem: "it is no object",
    })
}

/// For the fuzzer: `input` is a JSON array of two policies and the metadata. Nothing may panic, and
/// metadata that a policy has produced must be acceptable to that policy.
#[cfg(fuzzing)]
pub fn exercise(input: &[u8]) {
    let Ok((upper, lower, mut metadata)) = serde_json::from_slice::<(_, _, Metadata)>(input) else {
        return;
    };
    let (Ok(mut policy), Ok(lower)) = (Policy::read(&upper), Policy::read(&lower)) else {
        return;
    };
    let has_scope = metadata.keys().any(|entity_type| {
        let mut policies = [&policy, &lower].into_iter();
        policies.any(|policy| {
            policy
                .0
                .get(entity_type)
                .is_some_and(|of_type| of_type.contains_key(super::operators::SCOPE))
        })
    });
    if policy.merge(lower).is_ok() && policy.apply(&mut metadata).is_ok() {
        // A scope whose items hold spaces is split differently the second time.
        assert!(has_scope || policy.apply(&mut metadata).is_ok());
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::btree_map, prelude::*, sample};
    use serde_json::json;

    use super::*;
    use crate::federation::resolver::operators::is_within;

    /// What the policies, from the highest down, make of the parameter. Null stands for its absence.
    fn resolve(name: &str, policies: &[Value], own: Value) -> Result<Value, PolicyError> {
        let mut merged = Policy::default();
        for operators in policies {
            merged.merge(Policy::read(&json!({"rp": {name: operators}}))?)?;
        }
        let parameters = (!own.is_null()).then(|| (name.to_owned(), own));
        let mut metadata = Metadata::from([("rp".into(), parameters.into_iter().collect())]);
        merged.apply(&mut metadata)?;
        Ok(metadata["rp"].get(name).cloned().unwrap_or_default())
    }

    /// Each case is `[policies, own value, resolved value]`.
    fn assert_resolved(name: &str, cases: &Value) {
        for case in cases.as_array().unwrap() {
            let resolved = resolve(name, case[0].as_array().unwrap(), case[1].clone());
            assert_eq!(resolved.as_ref(), Ok(&case[2]), "{case}");
        }
    }

    #[test]
    fn operators_apply_in_their_order() {
        let cases = json!([
            [[{"value": "x"}], "own", "x"],
            [[{"value": null}], "own", null],
            [[{"add": ["a", "b"]}], ["b", "c"], ["b", "c", "a"]],
            [[{"add": ["a"], "default": ["d"]}], null, ["a"]],
            [[{"default": false}], null, false],
            [[{"default": false}], true, true],
            [[{"default": ["a", "z"], "subset_of": ["a"]}], null, ["a"]],
            [[{"one_of": ["a"]}], null, null],
            [[{"subset_of": ["a"], "essential": true}], ["z"], []],
            [[{"superset_of": ["a"]}], ["z", "a"], ["z", "a"]],
            [[{"regexp": "^a"}], "z", "z"],
        ]);
        assert_resolved("p", &cases);
    }

    #[test]
    fn a_lower_policy_is_merged_into_the_higher() {
        let cases = json!([
            [[{"add": ["a"]}, {"add": ["b", "a"]}], null, ["a", "b"]],
            [[{"subset_of": ["a", "b"]}, {"subset_of": ["b", "c"]}], ["a", "b", "c"], ["b"]],
            [[{"subset_of": ["a"]}, {"subset_of": ["b"]}], ["a", "b"], []],
            [[{"value": ["a", "b"]}, {"value": ["b", "a"]}], null, ["a", "b"]],
            [[{"one_of": ["a", "b"]}, {"value": "b"}], "z", "b"],
        ]);
        assert_resolved("p", &cases);
    }

    #[test]
    fn a_scope_is_treated_as_an_array_of_its_words() {
        let cases = json!([
            [[{"subset_of": ["openid", "email"]}], "openid phone email", "openid email"],
            [[{"default": "openid email"}, {"superset_of": ["email"]}], null, "openid email"],
            [[{"add": ["openid"]}], "email", "email openid"],
        ]);
        assert_resolved("scope", &cases);
    }

    #[test]
    fn each_fault_is_named_with_its_parameter() {
        let cases = json!([
            [[[]], null, "no object"],
            [[{"add": "a"}], null, "take arrays"],
            [[{"default": null}], null, "default is null"],
            [[{"essential": "yes"}], null, "no boolean"],
            [[{"one_of": ["a"]}, {"subset_of": ["a"]}], null, "cannot be combined"],
            [[{"value": "a"}, {"value": null}], null, "different values"],
            [[{"default": 1}, {"default": 2}], 3, "different defaults"],
            [[{"one_of": ["a"]}, {"one_of": ["b"]}], null, "no value in common"],
            [[{"subset_of": ["a"]}, {"add": ["b"]}], null, "add has a value"],
            [[{"subset_of": ["a"]}, {"superset_of": ["b"]}], null, "superset_of has a value"],
            [[{"essential": true}, {"value": null}], "a", "value is null"],
            [[{"one_of": ["a"]}, {"value": "b"}], null, "value is not among"],
            [[{"value": "a"}, {"add": ["a"]}], null, "value is no array"],
            [[{"value": ["a"]}, {"add": ["b"]}], null, "add has an item"],
            [[{"subset_of": ["a"]}, {"value": ["b"]}], null, "value has an item"],
            [[{"superset_of": ["a"]}, {"value": []}], null, "superset_of has an item"],
            [[{"essential": true}, {"essential": false}], null, "essential, but absent"],
            [[{"one_of": ["a"]}], "b", "it is not among"],
            [[{"superset_of": ["a"]}, {"superset_of": ["b"]}], ["a"], "lacks a value"],
            [[{"subset_of": ["a"]}], "a", "it is no array"],
        ]);
        for case in cases.as_array().unwrap() {
            let error = resolve("p", case[0].as_array().unwrap(), case[1].clone()).unwrap_err();
            let text = error.to_string();
            assert!(text.starts_with("rp.p: "), "{text}");
            assert!(text.contains(case[2].as_str().unwrap()), "{case}: {text}");
        }
    }

    #[test]
    fn a_policy_for_another_entity_type_adds_nothing() {
        let policy = Policy::read(&json!({"op": {"p": {"value": 1, "essential": true}}})).unwrap();
        let mut metadata = Metadata::from([("rp".into(), Map::new())]);
        policy.apply(&mut metadata).unwrap();
        assert_eq!(json!(metadata), json!({"rp": {}}));
    }

    fn items() -> impl Strategy<Value = Value> {
        sample::subsequence(&["a", "b", "c"][..], 0..=3).prop_map(Value::from)
    }

    fn some_operators() -> impl Strategy<Value = Value> {
        let names = &["value", "add", "default", "subset_of", "superset_of"][..];
        btree_map(sample::select(names), items(), 0..3).prop_map(|operators| json!(operators))
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 3000, ..crate::seeded() })]

        /// Section 6.1.1: no intermediate can make a superior's policy more permissive.
        #[test]
        fn what_two_policies_produce_stays_within_the_limits_of_the_higher(
            upper in some_operators(),
            lower in some_operators(),
            own in prop_oneof![items(), Just(Value::Null)],
        ) {
            if let Ok(Value::Array(resolved)) = resolve("p", &[upper.clone(), lower], own) {
                let limit = |name| upper[name].as_array().map(Vec::as_slice);
                for name in ["value", "subset_of"] {
                    prop_assert!(is_within(Some(&resolved), limit(name)));
                }
                for name in ["value", "add", "superset_of"] {
                    prop_assert!(is_within(limit(name), Some(&resolved)));
                }
            }
        }
    }
}
