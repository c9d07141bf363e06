//! Calling the app, and taking its response.

use std::sync::Arc;

use coldfork::Peer;
use coldfork_config::python::Options;
use http::{StatusCode, Uri};
use pyo3::exceptions::PyBrokenPipeError;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyList, PyTuple};

use super::environ::{Builder, Constants};
use super::green::Pace;
use super::handoff::{Handoff, Lane};
use super::job::Job;
use super::responder::{Refusal, Responder};
use super::start_response::StartResponse;
use super::upload::Upload;
use crate::traceback::describe;
use crate::{forked, signals};

/// A WSGI app, ready to be called.
pub(crate) struct Application {
    callable: Py<PyAny>,
    file_wrapper: Py<PyAny>,
    environ: Constants,
}

impl Application {
    pub(crate) fn new(
        callable: Bound<'_, PyAny>,
        errors: &Bound<'_, PyAny>,
        file_wrapper: Bound<'_, PyAny>,
        options: &Options,
    ) -> PyResult<Arc<Self>> {
        Ok(Arc::new(Self {
            environ: Constants::new(&file_wrapper, errors, options)?,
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
        let (job, mut reply) = Job::new(head, Peer::default(), Upload::EMPTY);
        self.run(py, job, &mut Builder::for_warm_up(py, &self.environ)?, None, None);
        Ok(reply.try_recv().map_or(StatusCode::INTERNAL_SERVER_ERROR, |reply| reply.0.status()))
    }

    pub(super) fn run_in_greenlet(&self, py: Python<'_>, job: Job, pace: Pace) {
        self.run(py, job, &mut Builder::new(py, &self.environ), None, Some(pace));
    }

    fn run<'py>(
        &self,
        py: Python<'py>,
        job: Job,
        environs: &mut Builder<'_, 'py>,
        lane: Option<Lane>,
        pace: Option<Pace>,
    ) {
        let Job { mut head, peer, upload, client, .. } = job;
        let environ = environs.build(&mut head, &peer, upload);
        // The target lies in the connection's read buffer, which hyper reuses if it is let go of.
        drop(head.uri);
        let method = head.method;
        let mut responder = Responder::new(client, &method, head.headers, lane);
        responder.is_paced = pace.is_some();
        let start_response = Bound::new(py, StartResponse::new(responder, pace));
        let (environ, start_response) = match (environ, start_response) {
            (Ok(environ), Ok(start_response)) => (environ, start_response),
            (Err(error), _) | (_, Err(error)) => {
                return tracing::error!("cannot call the app\n{}", describe(py, &error));
            }
        };

        let exchange = start_response.get();
        let report = |error: PyErr| {
            forked::leave_if_child(py, Some(&error));
            let gone = exchange.responder(py).is_disconnected();
            if !(gone && error.is_instance_of::<PyBrokenPipeError>(py)) {
                let (path, traceback) = (&environ.target, describe(py, &error));
                tracing::error!(%method, %path, "the app failed\n{traceback}");
            }
            exchange.responder(py).fail();
        };
        let body = self.callable.bind(py).call1((&environ.dict, &start_response)).map_err(report);
        if let Ok(body) = &body {
            forked::leave_if_child(py, None);
            self.send(exchange, body).unwrap_or_else(report);
        }
        if !method.is_safe() {
            exchange.flush();
        }
        body.into_iter().try_for_each(|body| close(&body)).unwrap_or_else(report);
        environ.spool.iter().try_for_each(close).unwrap_or_else(report);
        environ.room.into_iter().try_for_each(|room| room.pass_on(py)).unwrap_or_else(report);
    }

    /// Sends what the app returned.
    fn send(&self, exchange: &StartResponse, body: &Bound<'_, PyAny>) -> PyResult<()> {
        let py = body.py();
        let is_file = body.get_type().is(&self.file_wrapper);
        if is_file && exchange.send_file(body)? {
            return Ok(());
        }
        let sent = if let Ok(list) = body.cast_exact::<PyList>() {
            exchange.send_whole(py, || list.iter())?
        } else if let Ok(tuple) = body.cast_exact::<PyTuple>() {
            exchange.send_whole(py, || tuple.iter())?
        } else {
            exchange.send_each(py, body.try_iter()?)?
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
            signals::run_handlers(py);
            if !job.is_cancelled() {
                self.application.run(py, job, &mut environs, Some(self.lane.clone()), None);
                forked::leave_if_child(py, None);
            }
        }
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
