//! Where entities come from.
//!
//! A [`Provider`] is one upstream of a mount: a [`Responder`], which is asked for one entity at a time,
//! or an aggregate that is held whole, as one [`Feed`] or a [`Folder`] of them. Each gives a
//! [`Presence`] for one identifier, and an [`Inventory`] of all that it has.

mod feed;
mod folder;
pub mod preload;
mod presence;
mod provider;
mod responder;

pub use self::{
    feed::Feed,
    folder::Folder,
    preload::Preload,
    presence::{Found, Held, Inventory, Presence, at_hand},
    provider::{Kind, Provider},
    responder::Responder,
};
