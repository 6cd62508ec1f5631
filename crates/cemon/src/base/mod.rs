//! What every other module may use: the clock, TLS, files, errors, printing and the values of flags.

mod clock;
pub(crate) mod failure;
pub(crate) mod files;
pub(crate) mod output;
pub(crate) mod plotly_js;
mod span;
pub(crate) mod times;
pub(crate) mod tls;
pub(crate) mod values;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use self::clock::Clock;
pub(crate) use self::span::{STEPS, Span};

pub(crate) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
