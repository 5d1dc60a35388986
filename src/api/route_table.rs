//! The table of routes. The router and the OpenAPI document are both built from it, and a handler's
//! schemas come from its types, so the two cannot differ.

use axum::Router;
use axum::handler::Handler;
use axum::routing::{MethodFilter, on};

use super::Api;
use super::openapi::{Describe, SpecWriter};

/// Declares `routes()`, with a line for each: method, path, handler and summary.
macro_rules! routes {
    ($tag:literal under $base:literal: $($method:ident $path:literal $handler:ident $summary:literal;)+) => {
        pub(in $crate::api) fn routes() -> $crate::api::route_table::RouteTable {
            $crate::api::route_table::RouteTable::default()$(.add(
                axum::routing::MethodFilter::$method,
                $crate::api::route_table::Route {
                    method: stringify!($method),
                    path: concat!($base, $path),
                    tag: $tag,
                    id: stringify!($handler),
                    summary: $summary,
                },
                $handler,
            ))+
        }
    };
}
pub(super) use routes;

/// One line of a `routes!` declaration.
pub struct Route {
    pub method: &'static str,
    pub path: &'static str,
    pub tag: &'static str,
    /// The handler's name. Generated clients are named after it, so it must not change.
    pub id: &'static str,
    pub summary: &'static str,
}

/// A route, with the function that writes its arguments and result into the OpenAPI document.
pub struct Operation {
    pub route: Route,
    pub describe: fn(&mut SpecWriter),
}

#[derive(Default)]
pub struct RouteTable {
    pub router: Router<Api>,
    pub operations: Vec<Operation>,
}

impl RouteTable {
    pub fn add<H, T: 'static, Arguments>(
        mut self,
        filter: MethodFilter,
        route: Route,
        handler: H,
    ) -> Self
    where
        H: Handler<T, Api> + Signature<Arguments>,
    {
        self.router = self.router.route(route.path, on(filter, handler));
        self.operations.push(Operation { route, describe: H::describe });
        self
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.operations.extend(other.operations);
        Self { router: self.router.merge(other.router), ..self }
    }
}

/// A handler whose arguments and result can all be described.
pub trait Signature<Arguments> {
    fn describe(writer: &mut SpecWriter);
}

macro_rules! signature {
    ($($argument:ident)+) => {
        impl<F, R, $($argument: Describe),+> Signature<($($argument,)+)> for F
        where
            F: FnOnce($($argument),+) -> R,
            R: Future<Output: Describe>,
        {
            fn describe(writer: &mut SpecWriter) {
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
signature!(A B C D E);
