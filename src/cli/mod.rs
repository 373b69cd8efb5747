//! The command line.
//!
//! [`run`] parses the arguments and runs one command on a runtime. Each command has a file, with its
//! options and its `run`.

mod check;
mod demo;
mod explanation;
mod export;
mod healthcheck;
mod runtime;
mod serve;

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    sync::LazyLock,
};

use clap::{Arg, CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::{
    app::StartError,
    cache::{FORMAT, StoreError},
    config::{ConfigError, Flags},
    upstream::Failure,
};

static VERSION: LazyLock<String> =
    LazyLock::new(|| format!("{} (store format {FORMAT})", env!("CARGO_PKG_VERSION")));

const EXAMPLES: &str = "\
Examples:
  metagate demo
  metagate serve --mdq https://mdq.example.org/
  metagate serve --federation https://a.example --federation https://b.example --cache-dir /var/cache/metagate
  metagate check --config gateway.toml --probe
  metagate serve --config gateway.toml
  metagate export --config federation.toml --to /srv/metadata";

/// A caching aggregation proxy for SAML MDQ, IIIDAP and OpenID Federation metadata
#[derive(Parser)]
#[command(name = "metagate", version = VERSION.as_str(), after_help = EXAMPLES, max_term_width = 110)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the proxy. SIGHUP reloads its configuration
    #[command(after_help = EXAMPLES)]
    Serve(Flags),
    /// Validate a configuration and, with --probe, try each upstream
    Check(check::Options),
    /// Write what an MDQ mount would serve to files, and end
    Export(export::Options),
    /// Run the proxy in front of sample upstreams on loopback
    Demo(demo::Options),
    /// Succeed if a running proxy is healthy, for containers without curl
    Healthcheck(healthcheck::Options),
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    Man { folder: PathBuf },
}

#[derive(Debug, thiserror::Error)]
enum CommandError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Start(#[from] StartError),
    #[error(transparent)]
    System(#[from] io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("{0}")]
    Failed(String),
}

impl From<Failure> for CommandError {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure.to_string())
    }
}

/// Runs the command in the process's arguments.
pub fn run() -> ExitCode {
    let result = runtime::run(execute(parse().command)).unwrap_or_else(|error| Err(error.into()));
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "metagate: {error}");
            ExitCode::FAILURE
        }
    }
}

fn parse() -> Arguments {
    let matches = Arguments::command()
        .mut_subcommands(|command| command.mut_args(forget_if_empty))
        .get_matches();
    Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

/// An empty variable counts as unset, since that is how deployment templates leave one out.
fn forget_if_empty(flag: Arg) -> Arg {
    match flag.get_env().and_then(std::env::var_os) {
        Some(value) if value.is_empty() => flag.env(None),
        _ => flag,
    }
}

async fn execute(command: Command) -> Result<(), CommandError> {
    match command {
        Command::Serve(flags) => serve::run(flags, |_| String::new()).await,
        Command::Check(options) => check::run(options).await,
        Command::Export(options) => export::run(options).await,
        Command::Demo(options) => demo::run(options).await,
        Command::Healthcheck(options) => healthcheck::run(options).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "metagate", &mut script);
            print(&String::from_utf8_lossy(&script));
            Ok(())
        }
        Command::Man { folder } => {
            std::fs::create_dir_all(&folder)?;
            Ok(clap_mangen::generate_to(Arguments::command(), folder)?)
        }
    }
}

/// Unlike `print!`, it does not panic when the reader has gone.
fn print(text: &str) {
    let _ = io::stdout().write_all(text.as_bytes());
}
