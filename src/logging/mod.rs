//! The log, on standard error. A thread of its own writes it, so a slow reader blocks no request.

mod line;
mod queue;

use std::{
    cell::RefCell,
    io::{self, IsTerminal},
    sync::OnceLock,
    thread,
};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::{Registry, filter::Targets, fmt, prelude::*, reload};

pub use self::line::Line;
use self::queue::{Queue, Urgency};
use crate::config::{Log, LogFormat, LogLevel};

static QUEUE: Queue = Queue::new();
static FORMAT: OnceLock<LogFormat> = OnceLock::new();
static FILTER: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();

/// Writes what is left of the log when it is dropped.
pub struct Guard;

impl Drop for Guard {
    fn drop(&mut self) {
        QUEUE.flush();
    }
}

pub fn start(settings: &Log) -> io::Result<Guard> {
    let writer = thread::Builder::new().name("log".into());
    writer.spawn(|| QUEUE.write_for_ever())?;
    FORMAT.get_or_init(|| settings.format);
    let (filter, handle) = reload::Layer::new(filter(settings.level));
    FILTER.get_or_init(|| handle);
    let layer = fmt::layer().with_writer(|| &QUEUE).with_target(false);
    let layer = match settings.format {
        LogFormat::Text => layer
            .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
            .boxed(),
        LogFormat::Json => layer
            .json()
            .flatten_event(true)
            .with_span_list(false)
            .boxed(),
    };
    let _ = tracing_subscriber::registry()
        .with(filter)
        .with(layer)
        .try_init();
    Ok(Guard)
}

/// Logs a line whatever the level, without an allocation or a system call of its own.
pub fn write_quickly(message: &str, add_fields: impl FnOnce(&mut Line<'_>)) {
    thread_local! {
        static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    }
    BUFFER.with_borrow_mut(|bytes| {
        bytes.clear();
        let format = FORMAT.get().copied();
        let mut line = Line::begin(bytes, format.unwrap_or(LogFormat::Text), message);
        add_fields(&mut line);
        line.end();
        match format {
            Some(_) => QUEUE.push(bytes, Urgency::Soon),
            // A program that embeds the server has a log of its own.
            None => {
                tracing::info!(target: "access", "{}", String::from_utf8_lossy(bytes).trim_end())
            }
        }
    });
}

/// Changes the level of a log that has been started.
pub fn set_level(level: LogLevel) {
    if let Some(handle) = FILTER.get() {
        let _ = handle.reload(filter(level));
    }
}

/// The libraries' own lines stay out: they may show URLs and headers.
fn filter(level: LogLevel) -> Targets {
    let level = match level {
        LogLevel::Off => LevelFilter::OFF,
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    Targets::new().with_target("metagate", level)
}

/// How many lines were lost because the reader was too slow.
pub fn dropped_lines() -> usize {
    QUEUE.dropped_lines()
}
