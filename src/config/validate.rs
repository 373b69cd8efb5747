//! The checks that involve several sections. They run once the flags have been applied.

use std::collections::HashSet;

use super::{Access, Config, MountPoint, UpstreamSettings};

const SMALLEST_STORE: usize = 4_000_000;

impl Config {
    pub(super) fn validate(&self) -> Result<(), String> {
        self.validate_mounts()?;
        self.validate_upstreams()?;
        self.validate_stores()?;
        self.validate_listeners()
    }

    fn validate_mounts(&self) -> Result<(), String> {
        let mut taken = HashSet::new();
        for point in self.mount_points() {
            if !taken.insert((point.host, point.path)) {
                return Err(format!("two mounts stand at {point}"));
            }
            if let Some(access) = point.access {
                self.validate_access(point, access)?;
            }
        }
        if taken.is_empty() {
            let problem = "nothing to serve: give --mdq, --iiidap-bootstrap or --federation, \
                           or a --config file with a mount";
            return Err(problem.into());
        }
        Ok(())
    }

    fn validate_access(&self, point: MountPoint<'_>, access: &Access) -> Result<(), String> {
        if access.client_ca.is_some() && self.tls.is_none() {
            return Err(format!(
                "the mount at {point} has access.client_ca, which needs a [tls] section"
            ));
        }
        if self.tls.is_none() && self.trusted_proxies.is_empty() {
            return Err(format!(
                "the mount at {point} has access.htpasswd, which needs a [tls] section, \
                 or the TLS terminator in trusted_proxies"
            ));
        }
        Ok(())
    }

    /// The settings of each upstream, and those that a bootstrap table's nodes have in common.
    pub(crate) fn upstream_settings(&self) -> Vec<UpstreamSettings> {
        let defaults = &self.upstream_defaults;
        let mut all = Vec::new();
        for mount in &self.mdq {
            all.extend(mount.upstream.iter().map(|table| table.over(defaults)));
        }
        for mount in &self.iiidap {
            let of_nodes = mount.nodes.over(defaults);
            all.push(mount.tln.over(defaults));
            all.extend(mount.node.iter().map(|table| table.over(&of_nodes)));
            all.push(of_nodes);
        }
        for mount in &self.federation {
            all.extend(mount.upstream.iter().map(|table| table.over(defaults)));
        }
        all
    }

    /// `proxy` may come from the defaults, so a table cannot check this by itself.
    fn validate_upstreams(&self) -> Result<(), String> {
        for settings in self.upstream_settings() {
            if let (Some((host, port)), Some(_)) = (settings.connect_to, settings.proxy) {
                return Err(format!(
                    "connect_to = \"{host}:{port}\" cannot hold behind an egress proxy, which \
                     dials the URL's own host: set proxy only on the other upstreams"
                ));
            }
        }
        Ok(())
    }

    fn validate_stores(&self) -> Result<(), String> {
        if let Some(redis) = &self.redis {
            redis.validate()?;
        }
        if self.cache.dir_size < SMALLEST_STORE {
            return Err("expected a cache.dir_size of at least 4 MB".into());
        }
        if let Some(dir) = &self.cache.dir
            && dir.is_file()
        {
            let dir = dir.display();
            return Err(format!("cannot use {dir} as cache.dir: it is a file"));
        }
        Ok(())
    }

    fn validate_listeners(&self) -> Result<(), String> {
        let mut taken = HashSet::new();
        for (_, address) in self.listeners() {
            // Port 0 asks for any free port, so it may stand twice.
            if let Some(address) = address
                && address.port() > 0
                && !taken.insert(address)
            {
                return Err(format!("two listeners have the address {address}"));
            }
        }
        if let Some(address) = self.admin.listen
            && !address.ip().is_loopback()
            && self.admin.token.is_none()
        {
            return Err(format!(
                "the admin listener at {address} is not on loopback, so it needs admin.token \
                 or METAGATE_ADMIN_TOKEN"
            ));
        }
        Ok(())
    }
}
