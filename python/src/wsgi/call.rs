//! Calling the app, and taking its response.

use std::os::fd::RawFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use coldfork::Peer;
use coldfork::cli::wsgi::Proxies;
use http::{Method, StatusCode, Uri};
use pyo3::exceptions::{PyBrokenPipeError, PyRuntimeError, PyTypeError};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::sync::MutexExt;
use pyo3::types::{PyBytes, PyList, PyTuple};
use tokio::sync::oneshot;

use super::environ::{Builder, Constants};
use super::handoff::{Handoff, Lane};
use super::head::Head;
use super::reply::BLOCK;
use super::responder::{Refusal, Responder};
use super::upload::Upload;
use super::{Job, descriptor, slab};

/// A WSGI app, ready to be called.
pub(crate) struct Application {
    callable: Py<PyAny>,
    file_wrapper: Py<PyAny>,
    environ: Constants,
}

impl Application {
    pub(crate) fn new(
        callable: Bound<'_, PyAny>,
        threads: usize,
        proxies: Proxies,
    ) -> PyResult<Arc<Self>> {
        let file_wrapper =
            callable.py().import("coldfork._file_wrapper")?.getattr("FileWrapper")?;
        Ok(Arc::new(Self {
            environ: Constants::new(&file_wrapper, threads, proxies)?,
            file_wrapper: file_wrapper.unbind(),
            callable: callable.unbind(),
        }))
    }

    /// What each of a worker's app threads is to run.
    pub(crate) fn threads(self: &Arc<Self>, handoff: &Arc<Handoff>) -> Vec<AppThread> {
        handoff.lanes().map(|lane| AppThread { application: self.clone(), lane }).collect()
    }

    /// Makes a GET on this thread, as a client that leaves after the first block of the body.
    pub(crate) fn warm_up(&self, py: Python<'_>, target: &Uri) -> PyResult<StatusCode> {
        let mut head = http::Request::new(()).into_parts().0;
        head.uri = target.clone();
        head.headers.insert("host", http::HeaderValue::from_static("localhost"));
        if target.scheme_str() == Some("https") {
            head.headers.insert("x-forwarded-proto", http::HeaderValue::from_static("https"));
        }
        let (client, mut reply) = oneshot::channel();
        let job = Job { head, peer: Peer::default(), upload: Upload::EMPTY, client };
        self.run(py, job, &mut Builder::for_warm_up(py, &self.environ)?, None);
        Ok(reply.try_recv().map_or(StatusCode::INTERNAL_SERVER_ERROR, |reply| reply.0.status()))
    }

    fn run<'py>(
        &self,
        py: Python<'py>,
        job: Job,
        environs: &mut Builder<'_, 'py>,
        lane: Option<Lane>,
    ) {
        let Job { mut head, peer, upload, client } = job;
        let environ = environs.build(&mut head, &peer, upload);
        // The target lies in the connection's read buffer, which hyper reuses if it is let go of.
        drop(head.uri);
        let method = head.method;
        let responder = Responder::new(client, method == Method::HEAD, head.headers, lane);
        let start_response = Bound::new(py, StartResponse(Mutex::new(responder)));
        let (environ, start_response) = match (environ, start_response) {
            (Ok(environ), Ok(start_response)) => (environ, start_response),
            (Err(error), _) | (_, Err(error)) => {
                return tracing::error!("cannot call the app\n{}", describe(py, &error));
            }
        };

        let exchange = start_response.get();
        let report = |error: PyErr| {
            let gone = exchange.responder(py).is_disconnected();
            if !(gone && error.is_instance_of::<PyBrokenPipeError>(py)) {
                let (path, traceback) = (&environ.target, describe(py, &error));
                tracing::error!(%method, %path, "the app failed\n{traceback}");
            }
            exchange.responder(py).fail();
        };
        match self.callable.bind(py).call1((&environ.dict, &start_response)) {
            Ok(body) => {
                self.send(exchange, &body).unwrap_or_else(report);
                close(&body).unwrap_or_else(report);
            }
            Err(error) => report(error),
        }
        environ.spool.iter().try_for_each(close).unwrap_or_else(report);
    }

    /// Sends what the app returned.
    fn send(&self, exchange: &StartResponse, body: &Bound<'_, PyAny>) -> PyResult<()> {
        let py = body.py();
        let is_file = body.get_type().is(&self.file_wrapper);
        if is_file && exchange.send_file(body)? {
            return Ok(());
        }
        let sent = match body.cast_exact::<PyList>() {
            Ok(blocks) => exchange.send_list(blocks)?,
            Err(_) => exchange.send_each(body)?,
        };
        match sent {
            Ok(()) => exchange.responder(py).finish(py),
            Err(Refusal::Unwanted | Refusal::Disconnected) => Ok(()),
            // A length is how an app asks for a part of a file.
            Err(Refusal::Excess) if is_file => Ok(()),
            Err(refusal) => Err(refusal.into()),
        }
    }
}

/// The target of one of a worker's threads.
#[pyclass(frozen, module = "coldfork._native")]
pub(crate) struct AppThread {
    application: Arc<Application>,
    lane: Lane,
}

#[pymethods]
impl AppThread {
    /// Answers requests until the worker leaves.
    fn __call__(&self, py: Python<'_>) {
        let mut environs = Builder::new(py, &self.application.environ);
        while let Some(job) = self.lane.next_job(py) {
            if !job.is_cancelled() {
                self.application.run(py, job, &mut environs, Some(self.lane.clone()));
            }
        }
    }
}

/// The `start_response` of one request.
#[pyclass(frozen, module = "coldfork._native")]
struct StartResponse(Mutex<Responder>);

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
        let spare = std::mem::take(&mut exchange.responder(py).spare_headers);
        // Outside the lock, as `headers` may be a generator.
        let head = Head::parse(status, headers, spare);
        let mut responder = exchange.responder(py);
        match (responder.unsent_head(), exc_info) {
            (Some(unsent @ None), _) | (Some(unsent), Some(_)) => *unsent = Some(head?),
            (None, Some(exc_info)) => {
                drop(responder);
                let (error, traceback) = (exc_info.get_item(1)?, exc_info.get_item(2)?);
                return Err(PyErr::from_value(error.call_method1("with_traceback", (traceback,))?));
            }
            (_, None) => {
                return Err(PyRuntimeError::new_err(
                    "start_response was called a second time without exc_info",
                ));
            }
        }
        drop(responder);
        this.getattr(intern!(py, "write"))
    }

    fn write(&self, block: &Bound<'_, PyAny>) -> PyResult<()> {
        let (py, block) = (block.py(), to_bytes(as_block(block)?));
        match self.responder(py).write(py, block) {
            Ok(()) | Err(Refusal::Unwanted) => Ok(()),
            Err(refusal) => Err(refusal.into()),
        }
    }
}

impl StartResponse {
    /// The app may write from any thread, and one that waits for the client holds this lock.
    fn responder(&self, py: Python<'_>) -> MutexGuard<'_, Responder> {
        self.0.lock_py_attached(py).unwrap_or_else(PoisonError::into_inner)
    }

    /// A list's length is known, and a short one crosses to the I/O thread as one message.
    fn send_list(&self, blocks: &Bound<'_, PyList>) -> PyResult<Result<(), Refusal>> {
        let py = blocks.py();
        let length = |block| Ok(as_block(&block)?.as_bytes().len());
        let length = blocks.iter().map(length).sum::<PyResult<usize>>()?;
        self.responder(py).expect(length as u64);
        if length > BLOCK {
            return self.send_each(blocks);
        }
        if blocks.len() == 1 {
            let only = to_bytes(as_block(&blocks.get_item(0)?)?);
            return Ok(self.responder(py).write(py, only));
        }
        let mut whole = Vec::with_capacity(length);
        for block in blocks {
            whole.extend_from_slice(as_block(&block)?.as_bytes());
        }
        Ok(self.responder(py).write(py, whole.into()))
    }

    fn send_each(&self, blocks: &Bound<'_, PyAny>) -> PyResult<Result<(), Refusal>> {
        let py = blocks.py();
        for block in blocks.try_iter()? {
            let block = to_bytes(as_block(&block?)?);
            // An empty block does not send the head, so the app can still replace it.
            let sent = match block.is_empty() {
                true => self.responder(py).pause(),
                false => self.responder(py).write(py, block),
            };
            if sent.is_err() {
                return Ok(sent);
            }
        }
        Ok(Ok(()))
    }

    /// Says whether the I/O thread has taken over the file of a `wsgi.file_wrapper`.
    fn send_file(&self, wrapper: &Bound<'_, PyAny>) -> PyResult<bool> {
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

/// A large block is lent, not copied. PyO3 holds back its release until a thread has the GIL.
fn to_bytes(block: &Bound<'_, PyBytes>) -> Bytes {
    match block.as_bytes() {
        small if small.len() <= BLOCK => slab::copy(small),
        _ => Bytes::from_owner(PyBackedBytes::from(block.clone())),
    }
}

fn close(object: &Bound<'_, PyAny>) -> PyResult<()> {
    // Looking for an attribute that is not there costs an exception.
    if object.is_exact_instance_of::<PyList>() || object.is_exact_instance_of::<PyTuple>() {
        return Ok(());
    }
    match object.getattr_opt(intern!(object.py(), "close"))? {
        Some(close) => close.call0().map(drop),
        None => Ok(()),
    }
}

/// An exception as Python would print it.
pub(crate) fn describe(py: Python<'_>, error: &PyErr) -> String {
    let exception = error.clone_ref(py).into_value(py);
    py.import("coldfork._load")
        .and_then(|load| load.call_method1("describe", (exception,))?.extract())
        .unwrap_or_else(|_| error.to_string())
}
