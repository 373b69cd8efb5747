//! Tries every command that the store uses, on keys of no consequence.
//!
//! A replica, a full server, a user that lacks a permission and a cluster with a dead shard all
//! answer some commands. Without this, each would count as back twice a second, and fail again.

use std::time::Duration;

use super::{
    commands::{self, Body, RecordKeys},
    session::{Fault, Session},
};
use crate::{
    cache::store::record::Encoded,
    clock::{LogicalTime, Timestamp},
};

const LIFE: Duration = Duration::from_secs(60);

/// `prefix` is this replica's own, and `tag` decides the shard.
pub async fn run(session: &Session, prefix: &str, tag: &str) -> Result<(), Fault> {
    let keys = RecordKeys::tagged(prefix, tag.into());
    let token = "probe";
    let mut commands = vec![
        keys.delete(),
        keys.claim(LogicalTime::ZERO, token),
        keys.renew(token),
        keys.release(token, None),
    ];
    if let Some(record) = Encoded::withdrawal(LogicalTime::ZERO, Timestamp::EPOCH) {
        commands.push(keys.begin_upload(token, LIFE));
        commands.push(keys.upload(token, 0, &record.bytes));
        commands.push(keys.replace(&[], &record, Body::Uploaded(token, 1), LIFE));
    }
    commands.push(keys.delete());
    for command in &commands {
        session.query::<()>(command, 0).await?;
    }
    let stream = format!("{prefix}:{{{tag}}}");
    session
        .query::<()>(&commands::add_purge(&stream, &[]), 0)
        .await?;
    session.query(&commands::delete_purges(&stream), 0).await
}
