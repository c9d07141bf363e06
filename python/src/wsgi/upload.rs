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

use crate::http::file_region::FileRegion;
use crate::http::room::Share;

/// A longer body needs a declared length and a [`Share`], or it goes to an unnamed file in `TMPDIR`.
const SMALL: usize = 256 << 10;

/// The whole body of a request.
pub(super) enum Upload {
    Memory(Memory),
    /// A file that is positioned at its start, and its length.
    Disk(File, u64),
}

pub(super) enum Memory {
    Small(Vec<u8>),
    Large(Share),
}

impl Memory {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Small(bytes) => bytes,
            Self::Large(share) => share.bytes(),
        }
    }

    /// Says whether there was room for it.
    fn append(&mut self, data: &[u8]) -> bool {
        match self {
            Self::Small(bytes) if bytes.len() + data.len() > SMALL => false,
            Self::Small(bytes) => {
                bytes.extend_from_slice(data);
                true
            }
            Self::Large(share) => share.append(data),
        }
    }
}

impl Upload {
    pub(super) const EMPTY: Self = Self::Memory(Memory::Small(Vec::new()));

    /// The error is the status to answer with. Where a limit tripped, the worker puts in its own.
    pub(super) async fn receive(body: RequestBody) -> Result<Self, StatusCode> {
        let cannot_store = |error: io::Error| {
            let directory = std::env::temp_dir();
            tracing::error!(%error, directory = %directory.display(), "cannot store an upload: check TMPDIR");
            StatusCode::INTERNAL_SERVER_ERROR
        };
        let (mut upload, mut body) = (Self::EMPTY, pin!(body));
        if let Some(Ok(length)) = body.size_hint().exact().map(usize::try_from)
            && length > SMALL
            && let Some(share) = Box::pin(Share::take(length)).await
        {
            upload = Self::Memory(Memory::Large(share));
        }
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
            Self::Memory(memory) => memory.bytes().len() as u64,
            Self::Disk(_, length) => *length,
        }
    }

    /// A body to relay, which leaves this one as it is.
    pub(super) fn copy(&self) -> io::Result<impl Body<Data = Bytes> + use<>> {
        Ok(match self {
            Self::Memory(memory) => Either::Left(Full::new(Bytes::copy_from_slice(memory.bytes()))),
            Self::Disk(file, length) => {
                Either::Right(FileRegion::new(file.try_clone()?, 0..*length)?)
            }
        })
    }

    /// These writes go to the page cache, and block no longer than a copy takes.
    fn append(&mut self, data: &[u8]) -> io::Result<()> {
        match self {
            Self::Memory(memory) => {
                if !memory.append(data) {
                    let mut file = above_select(tempfile::tempfile()?);
                    file.write_all(memory.bytes())?;
                    *self = Self::Disk(file, self.len());
                    self.append(data)?;
                }
            }
            Self::Disk(file, length) => {
                file.write_all(data)?;
                *length += data.len() as u64;
            }
        }
        Ok(())
    }
}
