//! Has a request served by the listener that read it, or by a helper where `workers` says so.
//!
//! A helper outlives the listener's buffer, so a request's work must own all that it uses.

use std::ops::Deref;
use std::sync::Arc;

use fuser::KernelConfig;

use super::replies::Reply;
use super::serving::Requests;
use crate::Result;
use crate::fs::Fs;

pub(super) struct Dispatcher(Arc<Requests>);

impl Deref for Dispatcher {
    type Target = Requests;

    fn deref(&self) -> &Requests {
        &self.0
    }
}

impl Dispatcher {
    pub fn new(requests: Requests) -> Dispatcher {
        Dispatcher(Arc::new(requests))
    }

    pub fn negotiate(&mut self, config: &mut KernelConfig) {
        Arc::get_mut(&mut self.0).expect("no request precedes the handshake").negotiate(config);
    }

    /// Has `work` done, and the request answered.
    pub fn serve<R: Reply + Send + 'static>(
        &self,
        reply: R,
        work: impl FnOnce(&Requests, &Fs, &mut R) -> Result<R::Value> + Send + 'static,
    ) {
        self.dispatch(&[], move |this, _| this.answer(reply, |fs, reply| work(this, fs, reply)));
    }

    /// As `serve`, for work on a name or on data, which is copied only for a helper.
    pub fn serve_with<R: Reply + Send + 'static>(
        &self,
        bytes: &[u8],
        reply: R,
        work: impl FnOnce(&Requests, &Fs, &[u8]) -> Result<R::Value> + Send + 'static,
    ) {
        self.dispatch(bytes, move |this, bytes| this.answer(reply, |fs, _| work(this, fs, bytes)));
    }

    /// As `serve`, for a request that may renew an access time, which a remount may just have forbidden.
    pub fn serve_access<R: Reply + Send + 'static>(
        &self,
        reply: R,
        work: impl FnOnce(&Requests, &Fs, &mut R) -> Result<R::Value> + Send + 'static,
    ) {
        self.serve(reply, |this, fs, reply| {
            this.latest_atime(fs);
            work(this, fs, reply)
        });
    }

    fn dispatch(&self, bytes: &[u8], job: impl FnOnce(&Requests, &[u8]) + Send + 'static) {
        self.workers.take(|is_for_helper| {
            if is_for_helper {
                let (requests, bytes) = (self.0.clone(), bytes.to_vec());
                self.workers.helpers.run(move || job(&requests, &bytes));
            } else {
                job(self, bytes);
            }
        });
    }
}
