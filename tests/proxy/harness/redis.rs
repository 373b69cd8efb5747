//! Real `redis-server` processes.

use std::process::{Command, Stdio};

use super::{Folder, Process, eventually};

/// A server or a sentinel, which is killed when it is dropped.
pub struct Redis {
    pub port: u16,
    pub process: Process,
    pub folder: Folder,
}

pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}

impl Redis {
    pub async fn start(settings: &str) -> Self {
        Self::start_on(free_port(), &Folder::new(), settings).await
    }

    /// `settings` are lines of `redis.conf`, in which `PORT` stands for the port.
    pub async fn start_on(port: u16, folder: &Folder, settings: &str) -> Self {
        let common =
            "bind 127.0.0.1\nport PORT\nsave \"\"\nlogfile log\nrepl-diskless-sync-delay 0\n";
        folder.write(
            "redis.conf",
            format!("{common}{settings}\n").replace("PORT", &port.to_string()),
        );
        let mut command = Command::new("redis-server");
        command
            .arg("./redis.conf")
            .args(settings.contains("sentinel ").then_some("--sentinel"))
            .current_dir(folder.path());
        let process = Process(
            command
                .stdout(Stdio::null())
                .spawn()
                .expect("redis-server is not installed"),
        );
        eventually(async || {
            tokio::net::TcpStream::connect(("127.0.0.1", port))
                .await
                .is_ok()
        })
        .await;
        Self {
            port,
            process,
            folder: folder.clone(),
        }
    }

    pub fn host(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn cli(&self, command: &str) -> String {
        let output = Command::new("redis-cli")
            .args(["-p", &self.port.to_string()])
            .args(command.split(' '))
            .output()
            .unwrap();
        String::from_utf8_lossy(&output.stdout).into()
    }
}
