//! Receiving a request's body before the app is called, so that a slow sender holds no app thread.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::pin::pin;

use bytes::Bytes;
use coldfork::RequestBody;
use coldfork_worker::above_select;
use http::StatusCode;
use http_body::Body;
use http_body_util::{BodyExt, Either, Full};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::http::file_region::FileRegion;

/// A body of this length is always held in memory.
const SMALL: usize = 256 << 10;

/// The bytes that a worker's longer bodies may take in all. One that declares no length, or does not
/// fit, goes to an unnamed file in `TMPDIR`.
static ROOM: Semaphore = Semaphore::const_new(16 << 20);

/// The whole body of a request.
pub(super) enum Upload {
    /// A body that is not small has a share of the [`ROOM`], for all of its declared length.
    Memory(Vec<u8>, Option<SemaphorePermit<'static>>),
    /// A file that is positioned at its start, and its length.
    Disk(File, u64),
}

impl Upload {
    pub(super) const EMPTY: Self = Self::Memory(Vec::new(), None);

    fn expecting(length: Option<u64>) -> Self {
        let length = length.and_then(|length| u32::try_from(length).ok());
        let share = length.filter(|&it| it as usize > SMALL).map(|it| ROOM.try_acquire_many(it));
        match share {
            Some(Ok(share)) => Self::Memory(Vec::with_capacity(share.num_permits()), Some(share)),
            _ => Self::EMPTY,
        }
    }

    /// The error is the status to answer with. Where a limit tripped, the worker puts in its own.
    pub(super) async fn receive(body: RequestBody) -> Result<Self, StatusCode> {
        let cannot_store = |error: io::Error| {
            let directory = std::env::temp_dir();
            tracing::error!(%error, directory = %directory.display(), "cannot store an upload: check TMPDIR");
            StatusCode::INTERNAL_SERVER_ERROR
        };
        let (mut upload, mut body) = (Self::expecting(body.size_hint().exact()), pin!(body));
        while !body.is_end_stream()
            && let Some(frame) = body.frame().await
        {
            if let Some(data) = frame.map_err(|_| StatusCode::BAD_REQUEST)?.data_ref() {
                upload.append(data).map_err(cannot_store)?;
            }
        }
        if let Self::Disk(file, _) = &mut upload {
            file.rewind().map_err(cannot_store)?;
        }
        Ok(upload)
    }

    pub(super) fn len(&self) -> u64 {
        match self {
            Self::Memory(bytes, _) => bytes.len() as u64,
            Self::Disk(_, length) => *length,
        }
    }

    /// A body to relay, which leaves this one as it is.
    pub(super) fn copy(&self) -> io::Result<impl Body<Data = Bytes> + use<>> {
        Ok(match self {
            Self::Memory(bytes, _) => Either::Left(Full::new(Bytes::copy_from_slice(bytes))),
            Self::Disk(file, length) => {
                Either::Right(FileRegion::new(file.try_clone()?, 0..*length)?)
            }
        })
    }

    /// These writes go to the page cache, and block no longer than a copy takes.
    fn append(&mut self, data: &[u8]) -> io::Result<()> {
        let bytes_allowed = match self {
            Self::Memory(_, Some(share)) => share.num_permits(),
            _ => SMALL,
        };
        match self {
            Self::Memory(bytes, _) if bytes.len() + data.len() <= bytes_allowed => {
                bytes.extend_from_slice(data);
            }
            Self::Memory(bytes, _) => {
                let mut file = above_select(tempfile::tempfile()?);
                file.write_all(bytes)?;
                *self = Self::Disk(file, bytes.len() as u64);
                self.append(data)?;
            }
            Self::Disk(file, length) => {
                file.write_all(data)?;
                *length += data.len() as u64;
            }
        }
        Ok(())
    }
}
