//! A socket in the queue's folder, through which Baton's own user replays and purges the queue.
//!
//! A request is one line: `replay`, or `purge` and a stream's name. The answer begins with `ok` or `error`.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use clap::ValueEnum;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use crate::processor::EnvelopeProcessor;
use crate::queue::Stream;
use crate::queue::maintenance::Change;

const SOCKET: &str = "control.sock";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// Calls `open` with a path to the socket. Such a path may have only about 100 bytes, so a longer one
/// leads through the open folder.
fn with_socket_path<T>(folder: &Path, open: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let path = folder.join(SOCKET);
    if path.as_os_str().len() < 100 {
        return open(&path);
    }
    let folder = File::open(folder)?;
    open(format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).as_ref())
}

pub(super) struct ControlSocket {
    listener: UnixListener,
    owner: u32,
}

impl ControlSocket {
    /// The caller holds the queue's lock, so a socket that is there already is of a process that has ended.
    pub fn bind(folder: &Path) -> io::Result<Self> {
        let path = folder.join(SOCKET);
        let _ = std::fs::remove_file(&path);
        let listener = with_socket_path(folder, |path| UnixListener::bind(path))?;
        std::fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        Ok(Self {
            listener,
            owner: path.metadata()?.uid(),
        })
    }

    /// Answers one request at a time, for as long as the task lives.
    pub async fn serve(self, processor: Arc<EnvelopeProcessor>) {
        loop {
            let Ok((mut connection, _)) = self.listener.accept().await else {
                tokio::time::sleep(Duration::from_secs(1)).await;
                continue;
            };
            let answer = match self.carry_out(&mut connection, &processor).await {
                Ok(report) => {
                    tracing::info!("on an operator's command, {report}");
                    format!("ok {report}")
                }
                Err(error) => format!("error {error:#}"),
            };
            let _ = connection.write_all(answer.as_bytes()).await;
        }
    }

    async fn carry_out(
        &self,
        connection: &mut UnixStream,
        processor: &EnvelopeProcessor,
    ) -> anyhow::Result<String> {
        let user = connection.peer_cred()?.uid();
        ensure!(
            user == self.owner || user == 0,
            "only Baton's own user may change the queue"
        );
        let mut line = String::new();
        let mut request = BufReader::new(connection.take(100));
        tokio::time::timeout(REQUEST_TIMEOUT, request.read_line(&mut line)).await??;
        let change = match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["replay"] => Change::Replay,
            ["purge", name] => {
                Change::Purge(Stream::from_str(name, false).map_err(|problem| anyhow!(problem))?)
            }
            _ => return Err(anyhow!("this Baton does not know the request")),
        };
        let store = processor.queue.local().context("the queue is on Kafka")?;
        Ok(change
            .apply(store, |record, reader| {
                processor.enter_change(change, record, reader)
            })
            .await?)
    }
}

/// Asks the Baton that runs on the queue in `folder` to make a change, and returns its report.
pub(crate) fn request_change(folder: &Path, change: Change) -> anyhow::Result<String> {
    use std::io::{Read, Write};

    let connected = with_socket_path(folder, |path| std::os::unix::net::UnixStream::connect(path));
    let mut connection = connected.with_context(|| {
        format!(
            "a Baton runs on {}, but takes no commands from here; run this as its user",
            folder.display()
        )
    })?;
    match change {
        Change::Replay => writeln!(connection, "replay")?,
        Change::Purge(stream) => writeln!(connection, "purge {}", stream.name())?,
    }
    let mut answer = String::new();
    connection.read_to_string(&mut answer)?;
    match answer.split_once(' ') {
        Some(("ok", report)) => Ok(report.to_owned()),
        Some((_, problem)) => Err(anyhow!("{problem}")),
        None => Err(anyhow!("Baton has stopped before it answered")),
    }
}
