//! A mount, from its start to its end.

use std::{io, sync::Arc, thread, time::Duration};

use fuser::{Config, INodeNo, MountOption, Notifier, Session, SessionACL, SessionUnmounter};
use tokio::{runtime::Handle, sync::oneshot, task::spawn_blocking, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use super::{MountPoint, filesystem::VolumeFilesystem, write_backs::WriteBacks};
use crate::{Error, Volume};

/// Longer than a mount without changes takes to end while its server is down.
const NOTICE_DELAY: Duration = Duration::from_secs(5);

/// How a volume appears on this machine.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MountOptions {
    /// What `mount` and `df` show as the source.
    pub name: String,
    /// Lets other users in, as far as the files' modes allow.
    pub allows_others: bool,
}

/// A mounted volume.
pub struct Mount {
    volume: Arc<Volume>,
    point: MountPoint,
    /// Of the mounted file system.
    device: Option<(u32, u32)>,
    unmounter: SessionUnmounter,
    write_backs: Arc<WriteBacks>,
    notifier: Notifier,
    session_ended: oneshot::Receiver<io::Result<()>>,
}

impl Mount {
    /// Mounts the volume, and answers the kernel from a new thread. If that fails, closes the volume.
    pub async fn start(
        volume: Volume,
        point: MountPoint,
        options: &MountOptions,
    ) -> Result<Self, Error> {
        let volume = Arc::new(volume);
        let write_backs = Arc::<WriteBacks>::default();
        let filesystem = VolumeFilesystem {
            volume: volume.clone(),
            runtime: Handle::current(),
            write_backs: write_backs.clone(),
        };
        let mut session = match Session::new(filesystem, point.path(), &config(&volume, options)) {
            Ok(session) => session,
            Err(error) => {
                let _ = volume.close().await;
                return Err(Error::Unmountable(error.to_string().trim().into()));
            }
        };
        let unmounter = session.unmount_callable();
        let notifier = session.notifier();
        let (end_session, session_ended) = oneshot::channel();
        thread::Builder::new()
            .name("fuse".into())
            .spawn(move || end_session.send(session.run()))?;
        let device = point.device();
        Ok(Self { volume, point, device, unmounter, write_backs, notifier, session_ended })
    }

    /// Serves until the directory is unmounted or `stop` completes, and then closes the volume.
    ///
    /// A volume that fails stays mounted, so that programs get `EIO` instead of the directory below.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let ended = tokio::select! {
            ended = &mut self.session_ended => Some(ended),
            () = stop => None,
            () = drop_caches_after_failure(&self.volume, &self.notifier) => None,
        };
        let _notice = AbortOnDropHandle::new(tokio::spawn(async {
            sleep(NOTICE_DELAY).await;
            tracing::warn!("waiting to store the last changes; stopping now would lose them");
        }));
        let volume = self.volume.clone();
        let unmounted = match ended {
            Some(Ok(outcome)) => outcome.map_err(Error::from),
            Some(Err(error)) => Err(io::Error::other(error).into()),
            None => self.unmount().await,
        };
        volume.close().await?;
        unmounted
    }

    /// Detaches the mount even if programs still have files open.
    async fn unmount(mut self) -> Result<(), Error> {
        // After a lazy unmount, the directory may have another mount by now.
        if self.point.device() != self.device {
            return Ok(());
        }
        let drained = self.write_backs.drain(&self.volume, self.point.path()).await;
        spawn_blocking(move || self.unmounter.unmount()).await.map_err(io::Error::other)??;
        drained
    }
}

fn config(volume: &Volume, options: &MountOptions) -> Config {
    let mut config = Config::default();
    config.acl = if options.allows_others { SessionACL::All } else { SessionACL::Owner };
    config.mount_options = vec![
        MountOption::FSName(options.name.clone()),
        MountOption::Subtype("eeva".into()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
        MountOption::NoDev,
        MountOption::NoSuid,
        if volume.is_read_only() { MountOption::RO } else { MountOption::RW },
    ];
    config
}

/// Otherwise the kernel would go on answering reads by itself. Never returns.
async fn drop_caches_after_failure(volume: &Volume, notifier: &Notifier) {
    volume.failed().await;
    let inodes = volume.referenced_inodes();
    let notifier = notifier.clone();
    // The kernel first writes dirty pages back, which the runtime's thread must be free to answer.
    spawn_blocking(move || {
        for inode in inodes {
            let _ = notifier.inval_inode(INodeNo(inode), 0, 0);
        }
    });
    std::future::pending().await
}
