//! Answers with many entities: `entities`, and the collections that a mount selects from it.

use std::sync::Arc;

use super::{
    Mdq,
    accept::{SAML, require_charset},
    check::Metadata,
    merge::Merge,
    selection::{Matches, Selection},
    wanted::Wanted,
    xml::{Composer, Member, sha1},
};
use crate::{
    cache::{Memo, Subject, Weigh},
    config::MdqCollection,
    reply::{Call, Problem, Reply, Representation, Validity},
    upstream::Failure,
};

/// A selection from a mount's merge. It is built when it is first asked for, and once per change.
pub struct Collection {
    name: String,
    /// What its name comes to in a request, whether its slashes are encoded or not.
    hash: Subject,
    selection: Selection,
    built: Memo<Built>,
}

struct Built {
    composed: Composed,
    unused_rules: Vec<String>,
}

/// What a list of entities comes to.
pub enum Composed {
    Document(Arc<Representation>),
    /// It is exactly the document of the only upstream that has it.
    Unchanged,
    /// None of its entities counts.
    Empty,
}

impl Collection {
    pub fn new(config: &MdqCollection) -> Self {
        Self {
            name: config.name.clone(),
            hash: sha1(config.name.as_bytes()),
            selection: Selection::new(&config.select.0, &config.exclude.0),
            built: Memo::default(),
        }
    }

    /// Its name in reports.
    pub fn label(&self) -> String {
        format!("entities/{}", self.name)
    }

    /// Those of the `members` that it selects, and its rules that none of them matches.
    pub fn choose<'a>(&self, mut members: Vec<Member<'a>>) -> (Vec<Member<'a>>, Vec<String>) {
        let mut matches = Matches::new();
        members.retain(|member| self.selects(*member, &mut matches));
        (members, self.selection.unused([&matches].into_iter()))
    }

    fn selects(&self, member: Member<'_>, matches: &mut Matches) -> bool {
        self.selection.objection(member, matches).is_none()
    }

    /// The rules that matched nothing when it was last built.
    pub fn unused_rules(&self) -> Vec<String> {
        match self.built.peek().value() {
            Ok(built) => built.unused_rules.clone(),
            Err(_) => Vec::new(),
        }
    }
}

impl Mdq {
    /// The configured collection that is `wanted`, if it is one. It hides an upstream's of that name.
    pub(super) fn collection_named(&self, wanted: &Wanted<'_>) -> Option<&Arc<Collection>> {
        let mut collections = self.collections.iter();
        collections.find(|collection| collection.hash == wanted.subject())
    }

    /// `entities`.
    pub(super) async fn all_entities(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        let merge = self.merge_all().await?;
        if let Some(document) = merge.sole_document()
            && !merge.is_empty()
            && self.may_pass_whole(document)
        {
            return self.pass_on(call, document, merge.validity()).await;
        }
        self.select_from(merge, &self.everything, call).await
    }

    pub(super) async fn own_collection(
        &self,
        call: &Call<'_>,
        collection: &Arc<Collection>,
    ) -> Result<Reply, Problem> {
        let merge = self.merge_to_choose_from().await?;
        self.select_from(merge, collection, call).await
    }

    async fn select_from(
        &self,
        merge: Merge,
        collection: &Arc<Collection>,
        call: &Call<'_>,
    ) -> Result<Reply, Problem> {
        let inputs = merge
            .fingerprint(&collection.name)
            .with_all(collection.selection.texts());
        let composer = self.composer(inputs, merge.validated())?;
        let validity = merge.validity().until(composer.not_after);
        let inputs = composer.inputs;
        let chooser = Arc::clone(collection);
        let job = move || {
            let (members, unused_rules) = chooser.choose(merge.members());
            if members.is_empty() {
                merge.require_unexpired(|member| chooser.selects(member, &mut Matches::new()))?;
            }
            Ok(Built {
                composed: Composed::of(&members, &merge, &composer)?,
                unused_rules,
            })
        };
        let built = collection.built.get(&inputs, || job).await;
        let built = built.map_err(Failure::from)?;
        built.value()?.composed.reply(call, validity).await
    }

    /// Whether a document of many entities is served byte for byte.
    ///
    /// Taking a faulty or expired entity out of a signed one would cost all others their signature.
    /// Clients that check it know how to skip one, as they would if they asked the upstream.
    pub(super) fn may_pass_whole(&self, document: &Metadata) -> bool {
        let outline = &document.parsed;
        let faults = outline.faulty().count();
        let is_restricted = outline.left_out().len() > faults;
        let is_flawless = faults == 0 && !outline.expiries().has_any_passed(self.cache.now());
        self.signer.is_none() && !is_restricted && (is_flawless || outline.is_signed)
    }
}

impl Composed {
    /// An aggregate of these `members` of a `merge`.
    pub fn of(members: &[Member<'_>], merge: &Merge, composer: &Composer) -> Result<Self, Failure> {
        if members.is_empty() {
            return Ok(Self::Empty);
        }
        Ok(Self::made(composer.aggregate(members, merge.bounds())?))
    }

    pub fn made(body: Vec<u8>) -> Self {
        Self::Document(Arc::new(Representation::made(body, SAML)))
    }

    pub async fn reply(&self, call: &Call<'_>, validity: Validity) -> Result<Reply, Problem> {
        let Self::Document(document) = self else {
            return Err(nothing_here(validity));
        };
        require_charset(call, "utf-8")?;
        Ok(call.found(document, validity, None).await)
    }
}

impl Weigh for Composed {
    fn weight(&self) -> usize {
        match self {
            Self::Document(document) => document.weight(),
            Self::Unchanged | Self::Empty => 0,
        }
    }
}

pub fn nothing_here(validity: Validity) -> Problem {
    Problem::absent("there are no entities here", validity)
}
