//! How commands find a Baton that was started from flags or variables, and so has no config folder.
//!
//! It describes itself in a file, and keeps that locked while it runs. Nothing else is stored there.

use std::fs::{File, OpenOptions};
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{ConfigSource, Mode, STANDALONE_FOLDER, Setup, UpstreamUrl, state_folder};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Instance {
    pub address: SocketAddr,
    admin: Option<SocketAddr>,
    source: ConfigSource,
    mode: Mode,
    upstream: UpstreamUrl,
    queue: Option<PathBuf>,
}

/// The description stays in place for as long as this lives.
pub(crate) struct Announcement {
    path: PathBuf,
    _locked: File,
}

impl Drop for Announcement {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.path);
    }
}

fn folders() -> impl Iterator<Item = PathBuf> {
    state_folder()
        .into_iter()
        .chain([STANDALONE_FOLDER.into()])
        .map(|folder| folder.join("running-1"))
}

impl Instance {
    pub fn announce(
        setup: &Setup,
        address: SocketAddr,
        admin: Option<SocketAddr>,
        queue: Option<&Path>,
    ) -> Option<Announcement> {
        if setup.source == ConfigSource::Folder {
            return None;
        }
        let relay = &setup.config.relay;
        let queue = queue.and_then(|folder| std::path::absolute(folder).ok());
        let instance = Self {
            address,
            admin,
            source: setup.source,
            mode: relay.mode,
            upstream: relay.upstream.clone(),
            queue,
        };
        folders().find_map(|folder| instance.write_to(&folder).ok())
    }

    fn write_to(&self, folder: &Path) -> std::io::Result<Announcement> {
        std::fs::create_dir_all(folder)?;
        let path = folder.join(format!("{}.json", self.address));
        let file = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&path)?;
        file.try_lock()?;
        serde_json::to_writer(&file, self)?;
        Ok(Announcement {
            path,
            _locked: file,
        })
    }

    /// Returns those of this user that are running now.
    pub fn all_running() -> Vec<Self> {
        let entries = folders().flat_map(std::fs::read_dir).flatten().flatten();
        let files = entries.filter_map(|entry| File::open(entry.path()).ok());
        let in_use = files.filter(|file| file.try_lock_shared().is_err());
        in_use
            .filter_map(|file| serde_json::from_reader(std::io::BufReader::new(file)).ok())
            .collect()
    }

    /// Makes `setup` describe this instance.
    pub fn apply_to(self, setup: &mut Setup) {
        setup.source = self.source;
        let config = &mut setup.config;
        config.relay.host = self.address.ip();
        config.relay.port = self.address.port();
        config.relay.mode = self.mode;
        config.relay.upstream = self.upstream;
        config.admin.listen = self.admin;
        config.queue.path = self.queue;
    }
}
