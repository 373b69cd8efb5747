//! `metagate export`: what an MDQ mount would serve, as files.

mod folder;

use std::{
    collections::BTreeMap,
    path,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use self::folder::{Counts, Manifest, Staging};
use super::{CommandError, check::print_by_upstream, print};
use crate::{
    cache::{Cache, Purge},
    clock::Clock,
    config::{Config, Flags, MdqMount},
    mdq::Mdq,
    upstream::Network,
};

/// So many entities are signed at a time.
const SIGNED_AT_ONCE: usize = 32;

/// The arguments of `export`.
#[derive(clap::Args)]
pub struct Options {
    /// The folder to write to. Files in it with other names are left alone
    #[arg(long, value_name = "DIR")]
    to: PathBuf,

    /// The path of the mount, if the configuration has several for MDQ
    #[arg(long, value_name = "PATH")]
    mount: Option<String>,

    /// Also write each entity as entities/<SHA-1 of its entityID>.xml
    #[arg(long)]
    per_entity: bool,

    /// Take the version of this upstream that max_shrink or refuse_older holds back
    #[arg(long, value_name = "UPSTREAM")]
    accept: Vec<String>,

    #[command(flatten)]
    flags: Flags,
}

pub(super) async fn run(mut options: Options) -> Result<(), CommandError> {
    // Files are known in the store by their paths, which must not depend on the working directory.
    if let Some(path) = &mut options.flags.config {
        *path = path::absolute(&path)?;
    }
    let mut config = options.flags.load()?;
    config.upstream_defaults.lifetimes.is_for_batch_runs = true;
    let mount = choose_mount(&config, options.mount.as_deref())?;
    refuse_own_input(mount, &options.to)?;
    let network = Network::new(Clock::default(), config.limits);
    let cache = Arc::new(Cache::with_stores(&config, network).await?);
    let mdq = Mdq::new(mount, &config.upstream_defaults, &cache)?;
    let exporting = async {
        if mount.upstream.iter().any(|own| own.is_guarded()) {
            require_last_run(&cache)?;
        }
        accept(&mdq, &cache, &options.accept).await?;
        export(&mdq, &options).await
    };
    let result = exporting.await;
    cache.close().await;
    result
}

/// Without the copies of the last run, the guards would let anything pass.
fn require_last_run(cache: &Cache) -> Result<(), CommandError> {
    let stores = cache.report().stores;
    match stores.first() {
        None => print(
            "warning: without cache.dir, max_shrink and refuse_older have no last run to compare with\n",
        ),
        Some(first) if stores.iter().all(|store| !store.up) => {
            return Err(CommandError::Failed(format!(
                "{} is down, so the guards cannot compare with the last run; no file was changed",
                first.location
            )));
        }
        Some(_) => {}
    }
    Ok(())
}

/// The next run would read this one's output, and no entity could ever leave.
fn refuse_own_input(mount: &MdqMount, to: &Path) -> Result<(), CommandError> {
    let Ok(to) = to.canonicalize() else {
        return Ok(());
    };
    for path in mount.upstream.iter().filter_map(|own| own.path()) {
        let real = path.canonicalize()?;
        if real == to
            || real == to.join("entities")
            || (real.is_file() && real.parent() == Some(&to))
        {
            let problem = format!(
                "--to holds the input {}; expected a folder of its own",
                path.display()
            );
            return Err(CommandError::Failed(problem));
        }
    }
    Ok(())
}

/// A purge takes away what the guards compare with, so only an upstream that is held back gets one.
async fn accept(mdq: &Mdq, cache: &Cache, wanted: &[String]) -> Result<(), CommandError> {
    let mut known = mdq.upstreams();
    known.sort();
    known.dedup();
    for given in wanted {
        let is_meant = |name: &&String| Path::new(name).ends_with(given);
        let [name] = known.iter().filter(is_meant).collect::<Vec<_>>()[..] else {
            let problem = format!("--accept {given}: expected one of {}", known.join(", "));
            return Err(CommandError::Failed(problem));
        };
        if mdq
            .refresh(name)
            .await
            .iter()
            .any(|failure| failure.held_back().is_some())
        {
            cache
                .purge(Purge::new(Some(std::slice::from_ref(name)), None))
                .await;
        }
    }
    Ok(())
}

async fn export(mdq: &Mdq, options: &Options) -> Result<(), CommandError> {
    let progress = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    progress.enable_steady_tick(Duration::from_millis(100));
    progress.set_message("loading the upstreams");
    let findings = mdq.load_for_export().await;
    if progress.suspend(|| print_by_upstream(Vec::new(), &findings)) > 0 {
        return Err(CommandError::Failed(
            "an input has failed, so no file was changed".into(),
        ));
    }

    progress.set_message("writing the lists");
    let export = mdq.export().await?;
    let lists = export.lists().await?;
    let mut staging = Staging::begin(&options.to)?;
    for file in lists {
        staging.add(file)?;
    }
    if options.per_entity {
        let entities = export.entities();
        progress.set_length(entities.len() as u64);
        progress.set_style(ProgressStyle::default_bar());
        let mut files = stream::iter(entities).buffer_unordered(SIGNED_AT_ONCE);
        while let Some(file) = files.next().await {
            if let Some(file) = file? {
                staging.add(file)?;
            }
            progress.inc(1);
        }
    }

    let members = export
        .members()
        .map(|(id, digest)| (id.into(), hex::encode(digest.short::<8>())));
    let entities: BTreeMap<String, String> = members.collect();
    let of_entities = compare(&staging.previous, &entities);
    let of_files = staging.commit(entities)?;
    progress.finish_and_clear();
    print(&format!(
        "Entities: {of_entities}.\nFiles in {}: {of_files}.\n",
        options.to.display()
    ));
    Ok(())
}

fn compare(previous: &Manifest, entities: &BTreeMap<String, String>) -> Counts {
    let mut tally = Counts::default();
    for (id, digest) in entities {
        tally.count(previous.entities.get(id).map(|old| old == digest));
    }
    tally.removed = previous.entities.len() - tally.changed - tally.unchanged;
    tally
}

fn choose_mount<'a>(
    config: &'a Config,
    wanted: Option<&str>,
) -> Result<&'a MdqMount, CommandError> {
    let name = |mount: &MdqMount| mount.point().to_string();
    let is_wanted = |mount: &&MdqMount| {
        wanted.is_none_or(|path| path.trim_matches('/') == name(mount).trim_matches('/'))
    };
    let problem = match config.mdq.iter().filter(is_wanted).collect::<Vec<_>>()[..] {
        [mount] => return Ok(mount),
        _ if config.mdq.is_empty() => "the configuration has no MDQ mount".into(),
        _ => {
            let names: Vec<_> = config.mdq.iter().map(name).collect();
            format!("expected --mount with one of {}", names.join(", "))
        }
    };
    Err(CommandError::Failed(problem))
}
