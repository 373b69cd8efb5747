//! What the mounts of all protocols have in common: where they answer, and whom.

use std::fmt;

use serde::Deserialize;

use super::{
    Certificates, TextFile,
    values::{HostName, OneOrMany, require, validated},
};

/// Where a mount answers, and whom.
#[derive(Clone, Copy)]
pub struct MountPoint<'a> {
    pub host: Option<&'a str>,
    pub path: &'a str,
    pub access: Option<&'a Access>,
}

/// The mount's name in logs, metrics and purges.
impl fmt::Display for MountPoint<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.host.unwrap_or_default(), self.path)
    }
}

/// Declares a mount with its own keys and their defaults.
macro_rules! mount_table {
    ($name:ident at $path:literal { $($(#[$meta:meta])* $key:ident: $kind:ty = $default:expr,)* }) => {
        #[doc = concat!("The settings of one mount, by default at `", $path, "`.")]
        #[derive(Debug, serde::Deserialize)]
        #[serde(remote = "Self", default, deny_unknown_fields)]
        pub struct $name {
            path: super::values::MountPath,
            host: Option<super::values::HostName>,
            access: Option<super::Access>,
            $($(#[$meta])* pub $key: $kind,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self {
                    path: super::values::MountPath($path.into()),
                    host: None,
                    access: None,
                    $($key: $default,)*
                }
            }
        }

        impl $name {
            pub fn point(&self) -> super::MountPoint<'_> {
                super::MountPoint {
                    host: self.host.as_ref().map(|host| host.0.as_str()),
                    path: &self.path.0,
                    access: self.access.as_ref(),
                }
            }
        }
    };
}

pub(super) use mount_table;

/// A mount's `access`: the passwords or client certificates that open it.
#[derive(Debug, Default, Deserialize)]
#[serde(remote = "Self", default, deny_unknown_fields)]
pub struct Access {
    pub htpasswd: Option<TextFile>,
    pub client_ca: Option<Certificates>,
    pub client_names: OneOrMany<HostName>,
}

impl Access {
    fn validate(&self) -> Result<(), &'static str> {
        require(
            self.htpasswd.is_some() || self.client_ca.is_some(),
            "expected htpasswd, client_ca or both",
        )?;
        require(
            self.client_names.0.is_empty() || self.client_ca.is_some(),
            "client_names needs client_ca",
        )
    }
}

validated!(Access);
