//! The proxy under test: in this process with a clock that moves, or as the real binary.

use std::{
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus},
    sync::Arc,
    time::Duration,
};

use metagate::{Clock, Config, Server};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Ask, Got, encode, eventually};

/// For a configuration and the files that it names.
#[derive(Clone)]
pub struct Folder(Arc<TempDir>);

impl Folder {
    pub fn new() -> Self {
        Self(Arc::new(TempDir::new().unwrap()))
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// Replaces the file in one step.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> &Self {
        fs::write(self.path().join("new"), contents).unwrap();
        fs::rename(self.path().join("new"), self.path().join(name)).unwrap();
        self
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path().join(name)).unwrap()
    }

    /// Adds listeners on free ports, and keeps a busy machine from passing for a slow upstream.
    pub fn configure(&self, toml: &str) -> PathBuf {
        self.write(
            "metagate.toml",
            format!("listen = '127.0.0.1:0'\nadmin.listen = '127.0.0.1:0'\nupstream.slow_wait = '1m'\n{toml}"),
        );
        self.path().join("metagate.toml")
    }

    /// The binary, in this folder and without the variables of whoever runs the tests.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_metagate"));
        command.args(arguments).current_dir(self.path()).env_clear();
        command
    }
}

/// A running proxy, with shorthands for requests to it.
pub struct Proxy<P = InProcess> {
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub folder: Folder,
    process: P,
}

/// A proxy in the test's own process, and its clock.
pub struct InProcess {
    server: Server,
    clock: Clock,
}

impl<P> Proxy<P> {
    pub fn get(&self, target: &str) -> Ask {
        Ask::new(self.address, target)
    }

    pub fn entity(&self, id: &str) -> Ask {
        self.get(&format!("/mdq/entities/{}", encode(id)))
    }

    pub fn admin(&self, target: &str) -> Ask {
        Ask::new(self.admin, target)
    }

    pub async fn status(&self) -> Value {
        self.admin("/status").await.json()
    }

    pub async fn is_well(&self) -> bool {
        self.status().await["verdict"] == "ok"
    }

    /// Waits for a problem of this `kind`, and returns it as text.
    pub async fn problem(&self, kind: &str) -> String {
        let mut found = None;
        eventually(async || {
            let status = self.status().await;
            let problems = status["problems"].as_array().unwrap();
            found = problems
                .iter()
                .find(|each| each["kind"] == kind)
                .map(Value::to_string);
            found.is_some()
        })
        .await;
        found.unwrap()
    }

    pub async fn purge(&self, order: Value) -> Got {
        self.admin("/purge")
            .post("application/json", order.to_string())
            .await
    }

    /// Waits until the stores have written what they were handed, and memory has evicted its excess.
    /// A purge does both, even if it matches nothing.
    pub async fn await_stores(&self) {
        let order = json!({"identifier": "other"});
        self.purge(order).await.expect(200, "");
    }

    /// Waits until no fetch is under way.
    pub async fn settle(&self) {
        eventually(async || self.status().await["cache"]["fetches_under_way"] == 0).await;
    }
}

impl Proxy {
    pub async fn start(toml: &str) -> Self {
        Self::start_in(&Folder::new(), toml).await
    }

    pub async fn start_in(folder: &Folder, toml: &str) -> Self {
        Self::start_at(folder, toml, Clock::default()).await
    }

    pub async fn start_at(folder: &Folder, toml: &str, clock: Clock) -> Self {
        let server = Server::start(
            Config::load(&folder.configure(toml)).unwrap(),
            clock.clone(),
        )
        .await
        .unwrap();
        server.ready().await;
        Self {
            address: server.address(),
            admin: server.admin_address().unwrap(),
            folder: folder.clone(),
            process: InProcess { server, clock },
        }
    }

    pub fn advance(&self, seconds: u64) {
        self.process.clock.advance(Duration::from_secs(seconds));
    }

    /// Lets background work run on a fast clock until `holds` is true.
    pub async fn hurry_until(&self, mut holds: impl AsyncFnMut() -> bool) {
        eventually(async || {
            self.process.clock.advance(Duration::from_millis(100));
            holds().await
        })
        .await;
    }

    pub fn reload(&self, toml: &str) {
        let config = Config::load(&self.folder.configure(toml)).unwrap();
        self.process.server.reload(&config).unwrap();
    }

    /// Returns the clock, for the next start.
    pub async fn stop(self) -> Clock {
        self.process.server.stop().await;
        self.process.clock
    }
}

/// The proxy as the real binary, for signals, the log and the command line.
pub type Binary = Proxy<Process>;

/// Killed when it is dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Process {
    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .arg("-c")
                .arg(format!("kill -{name} {}", self.0.id()))
                .status()
                .unwrap()
                .success()
        );
    }
}

impl Binary {
    pub async fn run(toml: &str) -> Self {
        Self::run_in(&Folder::new(), toml).await
    }

    pub async fn run_in(folder: &Folder, toml: &str) -> Self {
        folder.configure(toml);
        Self::spawn(
            folder,
            folder.command(&["serve", "--config", "metagate.toml"]),
        )
        .await
    }

    /// Like [`Self::run`], as on a machine with this many cores.
    pub async fn run_with_workers(workers: u8, toml: &str) -> Self {
        let folder = Folder::new();
        folder.configure(toml);
        let mut command = folder.command(&["serve", "--config", "metagate.toml"]);
        command.env("TOKIO_WORKER_THREADS", workers.to_string());
        Self::spawn(&folder, command).await
    }

    /// Like [`Self::run`], after the shell has run `limits`.
    pub async fn run_limited(limits: &str, toml: &str) -> Self {
        let folder = Folder::new();
        let mut shell = Command::new("sh");
        let script = format!("{limits}; exec \"$0\" serve --config \"$1\"");
        shell
            .args(["-c", &script, env!("CARGO_BIN_EXE_metagate")])
            .arg(folder.configure(toml));
        // Each thread costs memory and descriptors, so the limits must not depend on the machine's cores.
        shell.env_clear().env("TOKIO_WORKER_THREADS", "2");
        Self::spawn(&folder, shell).await
    }

    pub async fn spawn(folder: &Folder, mut command: Command) -> Self {
        command.stderr(fs::File::create(folder.path().join("stderr")).unwrap());
        Self::spawn_with_own_log(folder, command).await
    }

    /// Takes the addresses from what it prints, and waits until it is ready.
    pub async fn spawn_with_own_log(folder: &Folder, mut command: Command) -> Self {
        let mut process = Process(
            command
                .stdout(fs::File::create(folder.path().join("stdout")).unwrap())
                .spawn()
                .unwrap(),
        );
        eventually(async || {
            assert_eq!(
                process.0.try_wait().unwrap(),
                None,
                "{}",
                folder.read("stderr")
            );
            folder.read("stdout").contains("\nadmin ")
        })
        .await;
        let summary = folder.read("stdout");
        let first_mount = summary.lines().nth(1);
        let admin = summary.lines().find(|line| line.starts_with("admin"));
        let binary = Self {
            address: address_in(first_mount.unwrap()),
            admin: address_in(admin.unwrap()),
            folder: folder.clone(),
            process,
        };
        eventually(async || binary.admin("/readyz").await.status == 200).await;
        binary
    }

    pub fn signal(&self, name: &str) {
        self.process.signal(name);
    }

    pub fn log(&self) -> String {
        self.folder.read("stderr")
    }

    pub async fn await_log(&self, text: &str) {
        eventually(async || self.log().contains(text)).await;
    }

    /// Sends SIGHUP, and waits for the log to say how that went.
    pub async fn reload(&self, toml: &str) {
        let before = self.reloads();
        self.folder.configure(toml);
        self.signal("HUP");
        eventually(async || self.reloads() > before).await;
    }

    fn reloads(&self) -> usize {
        let log = self.log();
        log.lines().filter(|line| line.contains("reload")).count()
    }

    pub async fn exit(&mut self) -> ExitStatus {
        eventually(async || self.process.0.try_wait().unwrap().is_some()).await;
        self.process.0.wait().unwrap()
    }
}

/// Loopback, at the port of the first URL in a line of the start's summary.
fn address_in(line: &str) -> SocketAddr {
    let after_host = line.split(':').nth(2).unwrap();
    let port = after_host.split('/').next().unwrap();
    SocketAddr::from(([127, 0, 0, 1], port.parse().unwrap()))
}

/// Whether it succeeded, and all that it printed.
pub async fn run(mut command: Command) -> (bool, String) {
    let output = tokio::task::spawn_blocking(move || command.output().unwrap())
        .await
        .unwrap();
    (
        output.status.success(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}
