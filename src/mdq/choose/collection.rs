//! `entities`, and the collections that a mount selects from it.

use std::sync::Arc;

use super::{Choice, Merge};
use crate::{
    cache::{Memo, Memoized, Subject},
    config::{MdqCollection, Publish},
    mdq::{
        admit::{Matches, Member, Selection, sha1},
        publish::{Aggregate, Publisher},
    },
    upstream::Failure,
    work::Aborted,
};

/// A selection from a mount's merge. It is made when it is first asked for, and once per change.
pub struct Collection {
    pub name: String,
    pub publish: Publish,
    /// What its name comes to in a request, whether its slashes are encoded or not.
    pub hash: Subject,
    selection: Selection,
    selected: Memo<Selected>,
}

/// What a collection comes to in one merge.
pub struct Selected {
    /// None if no entity is in it. The error says why it cannot be built.
    pub aggregate: Result<Option<Arc<Aggregate>>, Failure>,
    /// Its rules that no entity matches.
    pub unused_rules: Vec<String>,
}

impl Collection {
    /// `publish` is that of the mount.
    pub fn new(config: &MdqCollection, publish: &Publish) -> Self {
        Self {
            name: config.name.clone(),
            publish: config.publish.over(publish),
            hash: sha1(config.name.as_bytes()),
            selection: Selection::new(&config.select.0, &config.exclude.0),
            selected: Memo::default(),
        }
    }

    /// Its name in reports.
    pub fn label(&self) -> String {
        format!("entities/{}", self.name)
            .trim_end_matches('/')
            .into()
    }

    /// The members of `merge` that it selects, and its rules that none of them matches.
    pub fn choose<'a>(&self, merge: &'a Merge) -> (Vec<Choice<'a>>, Vec<String>) {
        let mut matches = Matches::new();
        let mut chosen = merge.choose();
        chosen.retain(|choice| self.selects(choice.member, &mut matches));
        (chosen, self.selection.unused([&matches].into_iter()))
    }

    pub async fn select(
        self: &Arc<Self>,
        merge: &Arc<Merge>,
        publisher: &Arc<Publisher>,
    ) -> Result<Memoized<Selected>, Aborted> {
        let inputs = merge.fingerprint("collection").finish();
        let prepare = || {
            let collection = Arc::clone(self);
            let merge = Arc::clone(merge);
            let publisher = Arc::clone(publisher);
            move |previous: Option<&Selected>| collection.build(&merge, &publisher, previous)
        };
        self.selected.get(&inputs, prepare).await
    }

    /// What it came to when it was last asked for.
    pub fn latest(&self) -> Memoized<Selected> {
        self.selected.peek()
    }

    fn build(
        &self,
        merge: &Merge,
        publisher: &Publisher,
        previous: Option<&Selected>,
    ) -> Result<Selected, Failure> {
        let (chosen, unused_rules) = self.choose(merge);
        let aggregate = if chosen.is_empty() {
            merge.require_unexpired(|member| self.selects(member, &mut Matches::new()))?;
            Ok(None)
        } else {
            let previous = previous.and_then(|own| own.aggregate.as_ref().ok()?.as_deref());
            publisher.lay_out(&chosen, previous).map(Some)
        };
        Ok(Selected {
            aggregate,
            unused_rules,
        })
    }

    fn selects(&self, member: Member<'_>, matches: &mut Matches) -> bool {
        self.selection.objection(member, matches).is_none()
    }
}
