//! The response as the app sees it: `start_response`, `write`, and the blocks of its body.

use std::os::fd::RawFd;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use pyo3::exceptions::{PyRuntimeError, PyTypeError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::MutexExt;
use pyo3::types::PyBytes;

use super::descriptor;
use super::green::Pace;
use super::head::Head;
use super::reply::BLOCK;
use super::responder::{Refusal, Responder};
use crate::forked;
use crate::http::buffers;

const RELEASE_EVERY: usize = 1 << 20;

/// The `start_response` of one request.
#[pyclass(frozen, module = "coldfork._native")]
pub(super) struct StartResponse(Mutex<Responder>, Option<Pace>);

#[pymethods]
impl StartResponse {
    #[pyo3(signature = (status, headers, exc_info = None))]
    fn __call__<'py>(
        this: &Bound<'py, Self>,
        status: &Bound<'py, PyAny>,
        headers: &Bound<'py, PyAny>,
        exc_info: Option<&Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (py, exchange) = (this.py(), this.get());
        // Only the first call finds the map, even if it goes on to fail.
        let spare = exchange.responder(py).spare_headers.take();
        if spare.is_none() && exc_info.is_none() {
            return Err(PyRuntimeError::new_err(
                "start_response was called a second time without exc_info",
            ));
        }
        // Outside the lock, as `headers` may be a generator.
        let head = Head::parse(status, headers, spare.unwrap_or_default());
        let mut responder = exchange.responder(py);
        if let Some(unsent) = responder.unsent_head() {
            *unsent = Some(head?);
            drop(responder);
            return this.getattr(intern!(py, "write"));
        }
        drop(responder);
        let exc_info = exc_info.ok_or_else(|| PyRuntimeError::new_err("the request has ended"))?;
        let (error, traceback) = (exc_info.get_item(1)?, exc_info.get_item(2)?);
        Err(PyErr::from_value(error.call_method1("with_traceback", (traceback,))?))
    }

    fn write(&self, block: &Bound<'_, PyAny>) -> PyResult<()> {
        let (py, block) = (block.py(), buffers::share(as_block(block)?));
        if forked::is_child() {
            return Err(Refusal::Disconnected.into());
        }
        match self.send(py, block)? {
            Ok(()) | Err(Refusal::Unwanted) => Ok(()),
            Err(refusal) => Err(refusal.into()),
        }
    }
}

impl StartResponse {
    pub(super) fn new(responder: Responder, pace: Option<Pace>) -> Self {
        Self(Mutex::new(responder), pace)
    }

    fn send(&self, py: Python<'_>, block: Bytes) -> PyResult<Result<(), Refusal>> {
        let length = block.len();
        let sent = self.responder(py).write(py, block);
        if let Some(pace) = self.1.as_ref().filter(|_| self.responder(py).is_streaming()) {
            pace.keep(py, length)?;
        }
        Ok(sent)
    }

    /// A greenlet's answer waits for the rest of its batch, unless it is sent with this.
    pub(super) fn flush(&self) {
        self.1.iter().for_each(Pace::flush);
    }

    /// The app may write from any thread, and one that waits for the client holds this lock.
    pub(super) fn responder(&self, py: Python<'_>) -> MutexGuard<'_, Responder> {
        self.0.lock_py_attached(py).unwrap_or_else(PoisonError::into_inner)
    }

    /// Sends a list or a tuple. Its length is known, and a short one crosses as one message.
    pub(super) fn send_whole<'py, Blocks: ExactSizeIterator<Item = Bound<'py, PyAny>>>(
        &self,
        py: Python<'py>,
        blocks: impl Fn() -> Blocks,
    ) -> PyResult<Result<(), Refusal>> {
        let length = |block| Ok(as_block(&block)?.as_bytes().len());
        let length = blocks().map(length).sum::<PyResult<usize>>()?;
        self.responder(py).expect(length as u64);
        if length > BLOCK || blocks().len() == 1 {
            return self.send_each(py, blocks().map(Ok));
        }
        let mut whole = Vec::with_capacity(length);
        for block in blocks() {
            whole.extend_from_slice(as_block(&block)?.as_bytes());
        }
        self.send(py, whole.into())
    }

    pub(super) fn send_each<'py>(
        &self,
        py: Python<'py>,
        blocks: impl Iterator<Item = PyResult<Bound<'py, PyAny>>>,
    ) -> PyResult<Result<(), Refusal>> {
        let mut since_release = 0;
        for block in blocks {
            let block = buffers::share(as_block(&block?)?);
            forked::leave_if_child(py, None);
            // The blocks that were lent and sent are freed only as the GIL is taken.
            if since_release > RELEASE_EVERY {
                py.detach(|| since_release = 0);
            }
            since_release += block.len();
            // An empty block does not send the head, so the app can still replace it.
            let sent = match block.is_empty() {
                true => self.responder(py).pause(),
                false => self.send(py, block)?,
            };
            if sent.is_err() {
                return Ok(sent);
            }
        }
        forked::leave_if_child(py, None);
        Ok(Ok(()))
    }

    /// Says whether the connection has taken over the file of a `wsgi.file_wrapper`.
    pub(super) fn send_file(&self, wrapper: &Bound<'_, PyAny>) -> PyResult<bool> {
        let py = wrapper.py();
        let region: Option<(RawFd, u64, u64)> =
            wrapper.call_method0(intern!(py, "_region"))?.extract()?;
        let Some((file, offset, length)) = region else { return Ok(false) };
        Ok(descriptor::duplicate(file)
            .is_ok_and(|file| self.responder(py).send_file(file, offset..offset + length)))
    }
}

fn as_block<'a, 'py>(block: &'a Bound<'py, PyAny>) -> PyResult<&'a Bound<'py, PyBytes>> {
    block.cast().map_err(|_| {
        let kind = block.get_type();
        PyTypeError::new_err(format!("a response's body must be made of bytes, not of {kind}"))
    })
}
