//! Headless Chromium, driven through ChromeDriver.

use std::{
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
};

use serde_json::{Value, json};

use crate::harness::{Ask, Folder, eventually, redis::free_port};

/// A browser with the screen of a small phone. It is closed when it is dropped.
pub struct Browser {
    driver: Child,
    port: u16,
    session: String,
    _profile: Folder,
}

impl Browser {
    pub async fn start() -> Self {
        let port = free_port();
        let profile = Folder::new();
        let driver = Command::new("chromedriver")
            .arg(format!("--port={port}"))
            .stdout(Stdio::null())
            .process_group(0)
            .spawn()
            .expect("chromedriver is not installed");
        let options = json!({
            "args": arguments(&profile),
            "mobileEmulation": {"deviceMetrics": {"width": 360, "height": 740}},
        });
        let mut browser = Self {
            driver,
            port,
            session: String::new(),
            _profile: profile,
        };
        eventually(async || browser.ask("/status").attempt().await.is_ok()).await;
        let wanted = json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": options}}});
        let session = browser.command("", wanted).await;
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    pub async fn open(&self, url: &str) {
        self.command("/url", json!({"url": url})).await;
    }

    /// Types `text` into the element that `selector` finds, and presses Enter.
    pub async fn enter(&self, selector: &str, text: &str) {
        let query = json!({"using": "css selector", "value": selector});
        let element = self.command("/element", query).await;
        let id = element.as_object().unwrap().values().next().unwrap();
        let path = format!("/element/{}/value", id.as_str().unwrap());
        self.command(&path, json!({"text": format!("{text}\u{e007}")}))
            .await;
    }

    /// The value of a JavaScript expression in the page.
    pub async fn evaluate(&self, expression: &str) -> Value {
        let script = json!({"script": format!("return {expression}"), "args": []});
        self.command("/execute/sync", script).await
    }

    async fn command(&self, path: &str, parameters: Value) -> Value {
        let ask = self.ask(&format!("/session{}{path}", self.session));
        let got = ask.post("application/json", parameters.to_string()).await;
        got.expect(200, "value");
        got.json()["value"].take()
    }

    fn ask(&self, target: &str) -> Ask {
        Ask::new(([127, 0, 0, 1], self.port).into(), target)
    }
}

fn arguments(profile: &Folder) -> Vec<String> {
    let mut arguments: Vec<String> = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--disable-background-networking",
        "--disable-component-update",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    .map(String::from)
    .into();
    arguments.push(format!("--user-data-dir={}", profile.path().display()));
    // Chromium refuses to run as root with its sandbox.
    if rustix::process::geteuid().is_root() {
        arguments.push("--no-sandbox".into());
    }
    arguments
}

impl Drop for Browser {
    fn drop(&mut self) {
        let group = rustix::process::Pid::from_child(&self.driver);
        let _ = rustix::process::kill_process_group(group, rustix::process::Signal::KILL);
        let _ = self.driver.wait();
    }
}
