//! The policy for one parameter: its operators, and how they combine (Federation 1.0, section 6.1.3).

use std::collections::HashSet;

use serde_json::Value;

/// The one parameter that is written as a string of words, and treated as an array
/// (section 6.1.3.1.8).
pub const SCOPE: &str = "scope";

/// What is wrong with one parameter, or with its policy.
pub type Problem = &'static str;

/// The policy for one parameter.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Operators {
    /// A null here removes the parameter.
    value: Option<Value>,
    add: Option<Vec<Value>>,
    default: Option<Value>,
    one_of: Option<Vec<Value>>,
    subset_of: Option<Vec<Value>>,
    superset_of: Option<Vec<Value>>,
    essential: bool,
}

impl Operators {
    pub fn read(parameter: &str, policy: &Value) -> Result<Self, Problem> {
        let mut operators = Self::default();
        for (name, operand) in policy.as_object().ok_or("its policy is no object")? {
            let operand = split_scope(parameter, operand.clone());
            match (name.as_str(), operand) {
                ("value", operand) => operators.value = Some(operand),
                ("default", Value::Null) => return Err("default is null"),
                ("default", operand) => operators.default = Some(operand),
                ("essential", Value::Bool(essential)) => operators.essential = essential,
                ("essential", _) => return Err("essential is no boolean"),
                ("add", Value::Array(items)) => operators.add = Some(items),
                ("one_of", Value::Array(items)) => operators.one_of = Some(items),
                ("subset_of", Value::Array(items)) => operators.subset_of = Some(items),
                ("superset_of", Value::Array(items)) => operators.superset_of = Some(items),
                ("add" | "one_of" | "subset_of" | "superset_of", _) => {
                    return Err("add, one_of, subset_of and superset_of take arrays");
                }
                _ => {}
            }
        }
        operators.check_combination()?;
        Ok(operators)
    }

    pub fn merge(&mut self, lower: Self) -> Result<(), Problem> {
        if differ(&self.value, &lower.value) {
            return Err("two policies give it different values");
        }
        if differ(&self.default, &lower.default) {
            return Err("two policies give it different defaults");
        }
        let narrows_one_of = self.one_of.is_some() && lower.one_of.is_some();
        self.value = self.value.take().or(lower.value);
        self.default = self.default.take().or(lower.default);
        combine(&mut self.add, lower.add, union);
        combine(&mut self.one_of, lower.one_of, intersection);
        combine(&mut self.subset_of, lower.subset_of, intersection);
        combine(&mut self.superset_of, lower.superset_of, union);
        self.essential |= lower.essential;
        if narrows_one_of && self.one_of.as_ref().is_some_and(Vec::is_empty) {
            return Err("the one_of of two policies have no value in common");
        }
        self.check_combination()
    }

    /// Which operators may stand together, and on what condition (section 6.1.3.1).
    fn check_combination(&self) -> Result<(), Problem> {
        if self.one_of.is_some() && self.needs_array() {
            return Err("one_of cannot be combined with add, subset_of or superset_of");
        }
        if !is_within(self.add.as_deref(), self.subset_of.as_deref()) {
            return Err("add has a value that subset_of lacks");
        }
        if !is_within(self.superset_of.as_deref(), self.subset_of.as_deref()) {
            return Err("superset_of has a value that subset_of lacks");
        }
        match &self.value {
            Some(value) => self.check_combination_with(value),
            None => Ok(()),
        }
    }

    fn check_combination_with(&self, value: &Value) -> Result<(), Problem> {
        if value.is_null() && (self.essential || self.default.is_some()) {
            return Err("value is null, but the parameter is essential or has a default");
        }
        if !self.is_one_of(value) {
            return Err("value is not among one_of");
        }
        let items = match value {
            Value::Array(items) => Some(items.as_slice()),
            Value::Null => Some([].as_slice()),
            _ if self.needs_array() => return Err("value is no array"),
            _ => None,
        };
        if !is_within(self.add.as_deref(), items) {
            return Err("add has an item that value lacks");
        }
        if !is_within(items, self.subset_of.as_deref()) {
            return Err("value has an item that subset_of lacks");
        }
        if !is_within(self.superset_of.as_deref(), items) {
            return Err("superset_of has an item that value lacks");
        }
        Ok(())
    }

    /// Returns the resolved parameter. None stands for one that is absent.
    pub fn apply(&self, mut parameter: Option<Value>) -> Result<Option<Value>, Problem> {
        if let Some(value) = &self.value {
            parameter = Some(value.clone()).filter(|value| !value.is_null());
        }
        if let Some(added) = &self.add {
            let items = as_array(parameter.get_or_insert(Value::Array(Vec::new())))?;
            union(items, added);
        }
        let Some(mut parameter) = parameter.or_else(|| self.default.clone()) else {
            if self.essential {
                return Err("it is essential, but absent");
            }
            return Ok(None);
        };
        if !self.is_one_of(&parameter) {
            return Err("it is not among one_of");
        }
        if let Some(allowed) = &self.subset_of {
            intersection(as_array(&mut parameter)?, allowed);
        }
        if let Some(required) = &self.superset_of
            && !is_within(Some(required), Some(as_array(&mut parameter)?))
        {
            return Err("it lacks a value of superset_of");
        }
        Ok(Some(parameter))
    }

    fn needs_array(&self) -> bool {
        self.add.is_some() || self.subset_of.is_some() || self.superset_of.is_some()
    }

    fn is_one_of(&self, value: &Value) -> bool {
        let allowed = self.one_of.as_ref();
        allowed.is_none_or(|allowed| allowed.contains(value))
    }
}

fn as_array(parameter: &mut Value) -> Result<&mut Vec<Value>, Problem> {
    parameter.as_array_mut().ok_or("it is no array")
}

/// Whether both are given, and are not equal. The order within an array does not count.
fn differ(first: &Option<Value>, second: &Option<Value>) -> bool {
    match (first, second) {
        (Some(Value::Array(first)), Some(Value::Array(second))) => set(first) != set(second),
        (Some(first), Some(second)) => first != second,
        _ => false,
    }
}

/// Whether `outer` has every item of `inner`. It is true if either is not given.
pub fn is_within(inner: Option<&[Value]>, outer: Option<&[Value]>) -> bool {
    match (inner, outer) {
        (Some(inner), Some(outer)) => set(inner).is_subset(&set(outer)),
        _ => true,
    }
}

fn combine(
    upper: &mut Option<Vec<Value>>,
    lower: Option<Vec<Value>>,
    operation: fn(&mut Vec<Value>, &[Value]),
) {
    match (upper.as_mut(), lower) {
        (Some(upper), Some(lower)) => operation(upper, &lower),
        (Some(_), None) => {}
        (None, lower) => *upper = lower,
    }
}

fn union(items: &mut Vec<Value>, more: &[Value]) {
    let mut present = set(items);
    let new = more.iter().filter(|item| present.insert(item));
    let new: Vec<_> = new.cloned().collect();
    items.extend(new);
}

fn intersection(items: &mut Vec<Value>, allowed: &[Value]) {
    let allowed = set(allowed);
    items.retain(|item| allowed.contains(item));
}

/// The arrays come from outside, so no comparison of them may take quadratic time.
fn set(items: &[Value]) -> HashSet<&Value> {
    items.iter().collect()
}

pub fn split_scope(parameter: &str, value: Value) -> Value {
    match value {
        Value::String(words) if parameter == SCOPE => words.split_whitespace().collect(),
        other => other,
    }
}

pub fn join_scope(parameter: &str, value: Value) -> Value {
    if parameter != SCOPE {
        return value;
    }
    let items = value.as_array();
    let words: Option<Vec<_>> = items.and_then(|items| items.iter().map(Value::as_str).collect());
    match words {
        Some(words) => words.join(" ").into(),
        None => value,
    }
}
