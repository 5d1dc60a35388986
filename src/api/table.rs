//! The table of routes. The router and the OpenAPI document are both made from it, and what a
//! handler takes and gives is read from its types, so the two cannot differ.

use axum::Router;
use axum::handler::Handler;
use axum::routing::{MethodFilter, on};

use super::Api;
use super::openapi::{Describe, Writer};

/// Declares `routes()`, with a line for each: method, path, handler and summary.
macro_rules! routes {
    ($tag:literal under $base:literal: $($method:ident $path:literal $handler:ident $summary:literal;)+) => {
        pub(in $crate::api) fn routes() -> $crate::api::table::Table {
            $crate::api::table::Table::default()$(.add(
                axum::routing::MethodFilter::$method,
                [stringify!($method), concat!($base, $path), $tag, stringify!($handler), $summary],
                $handler,
            ))+
        }
    };
}
pub(super) use routes;

pub struct Operation {
    pub method: &'static str,
    pub path: &'static str,
    pub tag: &'static str,
    /// The handler's name. Generated clients are named after it, so it must not change.
    pub id: &'static str,
    pub summary: &'static str,
    pub describe: fn(&mut Writer),
}

#[derive(Default)]
pub struct Table {
    pub router: Router<Api>,
    pub operations: Vec<Operation>,
}

impl Table {
    pub fn add<H, T: 'static, Arguments>(
        mut self,
        filter: MethodFilter,
        [method, path, tag, id, summary]: [&'static str; 5],
        handler: H,
    ) -> Self
    where
        H: Handler<T, Api> + Signature<Arguments>,
    {
        self.operations.push(Operation { method, path, tag, id, summary, describe: H::describe });
        Self { router: self.router.route(path, on(filter, handler)), ..self }
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.operations.extend(other.operations);
        Self { router: self.router.merge(other.router), ..self }
    }
}

/// A handler whose arguments and result can all be described.
pub trait Signature<Arguments> {
    fn describe(writer: &mut Writer);
}

macro_rules! signature {
    ($($argument:ident)+) => {
        impl<F, R, $($argument: Describe),+> Signature<($($argument,)+)> for F
        where
            F: FnOnce($($argument),+) -> R,
            R: Future<Output: Describe>,
        {
            fn describe(writer: &mut Writer) {
                $($argument::as_argument(writer);)+
                R::Output::as_result(writer);
            }
        }
    };
}

signature!(A);
signature!(A B);
signature!(A B C);
signature!(A B C D);
