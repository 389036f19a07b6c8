//! One route: its handler, who may use it, and what the spec says of it. The router and the spec are both made of these.

use super::api::Api;
use crate::config::Role;
use axum::handler::Handler;
use axum::routing::{MethodFilter, MethodRouter, on};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use std::sync::Arc;

pub type Describe = fn(&mut SchemaGenerator) -> Schema;

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Public,
    AnyToken,
    /// The roles `app` and `admin`.
    App,
    /// The roles `viewer` and `admin`.
    Viewer,
    /// The role `admin`, because the route shows row data.
    Admin,
    /// The role `admin`, and the audit list gets an entry.
    Action,
}

impl Access {
    pub fn roles(self) -> &'static [Role] {
        match self {
            Self::Public | Self::AnyToken => &[Role::Admin, Role::App, Role::Viewer],
            Self::App => &[Role::Admin, Role::App],
            Self::Viewer => &[Role::Admin, Role::Viewer],
            Self::Admin | Self::Action => &[Role::Admin],
        }
    }
}

/// Which node answers, on a shared log.
#[derive(Clone, Copy, PartialEq)]
pub enum AnsweredBy {
    Any,
    /// The node answers even without its log, since the route tells why a node takes no work.
    EvenWithoutLog,
    Leader,
    /// The node that runs the transaction, whose id is the third segment of the path.
    OfTransaction,
    OfSaga,
}

#[derive(Clone, Copy)]
pub struct Facts {
    pub method: &'static str,
    pub path: &'static str,
    /// Its `operationId`, its label in metrics, and its action in the audit list.
    pub name: &'static str,
    pub access: Access,
    pub answered_by: AnsweredBy,
    /// Its body is small, and may have a `reason`.
    pub has_reason: bool,
}

#[derive(Clone, Copy)]
pub enum Content {
    Json(Describe),
    /// A listing of this name.
    Page(&'static str, Describe),
    /// Text of this media type.
    Text(&'static str),
    Bytes(&'static str),
    Nothing,
}

pub fn json<T: JsonSchema>() -> Content {
    Content::Json(SchemaGenerator::subschema_for::<T>)
}

pub struct Route {
    pub handler: MethodRouter<Arc<Api>>,
    pub facts: Facts,
    pub summary: &'static str,
    pub query: Option<Describe>,
    pub headers: Vec<(&'static str, &'static str)>,
    pub bodies: Vec<Content>,
    pub needs_body: bool,
    /// The replies by status, or by a range such as `4XX`.
    pub replies: Vec<(&'static str, Content)>,
}

impl Route {
    /// `line` is a method and a path.
    pub fn new<H: Handler<T, Arc<Api>>, T: 'static>(
        access: Access,
        line: &'static str,
        name: &'static str,
        handler: H,
    ) -> Self {
        let (method, path) = line.split_once(' ').expect("a route has a method and a path");
        let filter = match method {
            "GET" => MethodFilter::GET,
            "POST" => MethodFilter::POST,
            "PUT" => MethodFilter::PUT,
            "DELETE" => MethodFilter::DELETE,
            _ => unreachable!("no route has the method {method}"),
        };
        let (facts, (headers, bodies, replies)) =
            (Facts { method, path, name, access, answered_by: AnsweredBy::Any, has_reason: false }, Default::default());
        Self {
            handler: on(filter, handler),
            facts,
            summary: "",
            query: None,
            headers,
            bodies,
            needs_body: false,
            replies,
        }
    }

    pub fn about(self, summary: &'static str) -> Self {
        Self { summary, ..self }
    }

    pub fn at(mut self, answered_by: AnsweredBy) -> Self {
        self.facts.answered_by = answered_by;
        self
    }

    pub fn query<T: JsonSchema>(self) -> Self {
        Self { query: Some(T::json_schema), ..self }
    }

    pub fn header(mut self, name: &'static str, meaning: &'static str) -> Self {
        self.headers.push((name, meaning));
        self
    }

    pub fn takes(mut self, content: Content) -> Self {
        self.bodies.push(content);
        Self { needs_body: true, ..self }
    }

    pub fn body<T: JsonSchema>(self) -> Self {
        self.takes(json::<T>())
    }

    pub fn optional_body<T: JsonSchema>(self) -> Self {
        Self { needs_body: false, ..self.body::<T>() }
    }

    pub fn with_reason(mut self) -> Self {
        self.facts.has_reason = true;
        self
    }

    /// Its body is no more than an optional `reason`.
    pub fn reason(self) -> Self {
        self.optional_body::<super::body::Reason>().with_reason()
    }

    pub fn answers(mut self, status: &'static str, content: Content) -> Self {
        self.replies.push((status, content));
        self
    }

    pub fn gives<T: JsonSchema>(self) -> Self {
        self.answers("200", json::<T>())
    }

    pub fn lists<T: JsonSchema>(self, name: &'static str) -> Self {
        self.answers("200", Content::Page(name, SchemaGenerator::subschema_for::<T>))
    }
}
