//! What an MDQ mount tells the operator about itself, beside its holdings.

use super::{Mdq, provider::Provider};
use crate::{
    report::{Concern, Survey, Trouble},
    text::printable,
};

impl Mdq {
    pub fn survey(&self, survey: &mut Survey) {
        for provider in &self.providers {
            survey.concerns.extend(faulty_entities(provider));
        }
    }
}

fn faulty_entities(provider: &Provider) -> Option<Concern> {
    let documents = provider.held();
    let mut faulty = documents.iter().flat_map(|each| each.parsed.faulty());
    let first = faulty.next()?;
    let mut cause = format!("{} is left out: {}", printable(&first.id), first.reason);
    if let more @ 1.. = faulty.count() {
        cause += &format!(" (and {more} more)");
    }
    let remedy = "correct the entity, or ask its registrar to; metagate check --probe lists them";
    let concern = Concern::warning(Trouble::EntitiesLeftOut, &provider.name, cause, remedy);
    Some(concern.logged_already())
}
