//! The buttons of the status page, which POST a form to `/`.

use super::{names, purge::PurgeOrder};
use crate::{digest::Fingerprint, reply::Problem, server::Proxy, text::counted};

/// What a button does.
#[derive(Clone, Copy)]
pub enum Action {
    /// Drops an upstream's copy of one entity, or its 404.
    Drop,
    /// Asks for a feed again. If that fails, the copy stays.
    Refresh,
    /// Takes the version of a feed that a guard holds back.
    Accept,
}

/// What an action has done, in a sentence.
pub struct Receipt {
    pub text: String,
    pub has_worked: bool,
}

impl Receipt {
    fn refusal(text: String) -> Self {
        Self {
            text,
            has_worked: false,
        }
    }
}

impl Action {
    const ALL: [Self; 3] = [Self::Drop, Self::Refresh, Self::Accept];

    /// Its value in the form.
    pub fn name(self) -> &'static str {
        match self {
            Self::Drop => "drop",
            Self::Refresh => "refresh",
            Self::Accept => "accept",
        }
    }
}

pub async fn carry_out(proxy: &Proxy, form: &str) -> Result<Receipt, Problem> {
    let name = names::parameter(form, "action");
    let action = Action::ALL
        .into_iter()
        .find(|own| Some(own.name()) == name.as_deref());
    let identifier = names::parameter(form, "identifier");
    match (action, names::parameter(form, "upstream"), identifier) {
        (Some(Action::Drop), Some(upstream), Some(identifier)) => {
            drop_copy(proxy, upstream, identifier).await
        }
        (Some(Action::Refresh), Some(upstream), _) => refresh(proxy, &upstream).await,
        (Some(Action::Accept), Some(upstream), _) => {
            accept(proxy, upstream, names::parameter(form, "shown")).await
        }
        _ => Err(Problem::bad_request(
            "expected the form of one of the page's buttons",
        )),
    }
}

async fn drop_copy(
    proxy: &Proxy,
    upstream: String,
    identifier: String,
) -> Result<Receipt, Problem> {
    let done = format!("The copy from {upstream} was dropped. Below is what clients get now.");
    let order = PurgeOrder {
        identifier: Some(identifier),
        upstream: Some(upstream),
        mount: None,
    };
    let answer = order.carry_out(proxy).await?;
    let mut text = answer.reason.map_or(done, |reason| {
        format!("Nothing was dropped from memory: {reason}.")
    });
    if !answer.stores_told {
        text += " A store is down. It is told when it is back, and other replicas may keep their copies until then.";
    }
    Ok(Receipt {
        text,
        has_worked: answer.dropped > 0 && answer.stores_told,
    })
}

async fn refresh(proxy: &Proxy, upstream: &str) -> Result<Receipt, Problem> {
    let gateway = proxy.gateway.load_full();
    let mounts = names::mounts(&gateway, None)?;
    let mut failures = Vec::new();
    for name in names::upstreams(&mounts, Some(upstream))? {
        for mount in &mounts {
            failures.extend(mount.refresh(&name).await);
        }
    }
    Ok(Receipt {
        has_worked: failures.is_empty(),
        text: match failures.first() {
            None => format!("{upstream} was read again, and its present version is served."),
            Some(failure) => format!("The feed was not refreshed: {failure}."),
        },
    })
}

/// Stands in the form for the entities that the page has said would go.
pub fn seal_of(would_go: &[String]) -> String {
    let digest = Fingerprint::new("would go").with_all(would_go).finish();
    hex::encode(digest.short::<8>())
}

/// A purge takes the last good copy away. So it is done only if the upstream still offers what the
/// operator has been `shown`.
async fn accept(
    proxy: &Proxy,
    upstream: String,
    shown: Option<String>,
) -> Result<Receipt, Problem> {
    let would_go = || {
        let gateway = proxy.gateway.load_full();
        let mut holdings = gateway.mounts.iter().flat_map(|mount| mount.holdings());
        holdings.find_map(|own| own.held_back.filter(|_| own.upstream == upstream))
    };
    let Some(before) = would_go() else {
        return Ok(Receipt::refusal(format!(
            "No version of {upstream} is held back."
        )));
    };
    let latest = refresh(proxy, &upstream).await?;
    let Some(going) = would_go() else {
        return Ok(latest);
    };
    if seal_of(&going) != shown.unwrap_or_else(|| seal_of(&before)) {
        let text = format!("{upstream} has changed again. Look at its problem once more.");
        return Ok(Receipt::refusal(text));
    }
    let order = PurgeOrder {
        identifier: None,
        upstream: Some(upstream.clone()),
        mount: None,
    };
    order.carry_out(proxy).await?;
    let mut receipt = refresh(proxy, &upstream).await?;
    if !receipt.has_worked {
        receipt.text += " Its old copy is gone, so its entities fail until it can be read.";
    } else if !going.is_empty() {
        let gone = counted(
            going.len() as u64,
            "listed entity is",
            "listed entities are",
        );
        receipt.text += &format!(" The {gone} gone.");
    }
    Ok(receipt)
}
