//! Finds a request's route, and does what is the same for all of them.

use std::marker::PhantomData;

use futures_util::future::{Either, FutureExt, ready};
use hyper::{Method, StatusCode};
use net::{BinaryProtocol, Response, clock};

use super::access_log::Entry;
use super::handler::Handler;
use super::stats::RouteStats;
use super::{CoreAdmission, Edge, Envelope, Refusal, Request, reply};
use crate::metrics::Report;

/// The name under which requests that no route takes are counted.
const OTHER: &str = "other";

type Refuse = fn(Refusal) -> Response;

fn refuse<E: Envelope>(refusal: Refusal) -> Response {
    E::from(refusal).into_response()
}

struct Route {
    method: Method,
    /// Names the route in logs and metrics: `GET /rooms/{code}`.
    name: String,
    ignores_caps: bool,
    stats: RouteStats,
    handler: Handler,
}

/// The routes that share a path.
struct Resource {
    pattern: &'static str,
    routes: Vec<Route>,
    refuse: Refuse,
}

impl Resource {
    fn methods(&self) -> String {
        let methods: Vec<_> =
            self.routes.iter().map(|route| route.method.as_str()).chain(["OPTIONS"]).collect();
        methods.join(", ")
    }
}

/// One core's routes.
pub(crate) struct Router {
    pub(crate) core: CoreAdmission,
    pub(super) edge: &'static Edge,
    paths: matchit::Router<usize>,
    resources: Vec<Resource>,
    /// Whose envelope an unknown path gets.
    prefixes: Vec<(&'static str, Refuse)>,
    others: RouteStats,
    /// What serves connections that do not speak HTTP.
    pub(crate) binary_protocol: Option<Box<BinaryProtocol>>,
}

impl Router {
    pub(crate) fn new(edge: &'static Edge, core: CoreAdmission) -> Self {
        Self {
            edge,
            core,
            paths: matchit::Router::new(),
            resources: Vec::new(),
            prefixes: Vec::new(),
            others: RouteStats::default(),
            binary_protocol: None,
        }
    }

    /// Starts on routes that share `api` and fail with `E`, as do unknown paths under `prefixes`.
    pub(crate) fn routes<A, E: Envelope>(&mut self, api: A, prefixes: &[&'static str]) -> Routes<'_, A, E> {
        self.prefixes.extend(prefixes.iter().map(|&prefix| (prefix, refuse::<E> as Refuse)));
        Routes { router: self, api: Box::leak(Box::new(api)), ignores_caps: false, error: PhantomData }
    }

    fn find(&self, request: &mut Request) -> Option<&Resource> {
        let path = request.http.path();
        let found = self.paths.at(path).ok()?;
        if let Some((_, value)) = found.params.iter().next() {
            let start = value.as_ptr().addr() - path.as_ptr().addr();
            request.parameter = start..start + value.len();
        }
        Some(&self.resources[*found.value])
    }

    /// The reply to a request that no route takes.
    fn answer(&self, request: &Request, resource: Option<&Resource>, refusal: Option<Refusal>) -> Response {
        let Some(resource) = resource else {
            let owner = self
                .prefixes
                .iter()
                .filter(|(prefix, _)| request.http.path().starts_with(prefix))
                .max_by_key(|(prefix, _)| prefix.len());
            let refuse = owner.map_or(refuse::<Refusal> as Refuse, |(_, refuse)| *refuse);
            return refuse(refusal.unwrap_or(Refusal::NoRoute));
        };
        if let Some(refusal) = refusal {
            return (resource.refuse)(refusal);
        }
        let mut response;
        if request.http.method() == Method::OPTIONS {
            response = reply::empty(StatusCode::NO_CONTENT);
            self.edge.origins.preflight(&request.http, &resource.methods(), &mut response.headers);
        } else {
            response = (resource.refuse)(Refusal::WrongMethod);
        }
        response.headers.add("allow", resource.methods());
        response
    }

    /// The reply to a request. `over_cap` is why its connection was not admitted, if it was not.
    pub(super) fn respond(
        &'static self,
        http: net::Request,
        over_cap: Option<&Refusal>,
    ) -> impl Future<Output = Response> + use<> {
        let (started, declared) = (clock::now(), http.body_length().unwrap_or(0));
        let mut request = Request {
            http,
            edge: self.edge,
            core: &self.core,
            parameter: 0..0,
            upload: None,
            held_source: None,
        };
        let resource = self.find(&mut request);
        let method = if request.http.method() == Method::HEAD { &Method::GET } else { request.http.method() };
        let route = resource.and_then(|resource| resource.routes.iter().find(|route| route.method == method));
        let (name, stats) = route.map_or((OTHER, &self.others), |route| (&route.name, &route.stats));
        let logged = Entry::begin(&request, name, resource.map_or("", |found| found.pattern));
        let (cors, is_long_poll) = (self.edge.origins.check(&request.http), request.is_long_poll());
        let over_cap = over_cap.filter(|_| !route.is_some_and(|route| route.ignores_caps));
        let response = match (route, cors.as_ref().err().or(over_cap)) {
            (Some(route), None) => Either::Left(route.handler.call(request)),
            (_, refusal) => Either::Right(ready(self.answer(&request, resource, refusal.cloned()))),
        };
        let mut cors = cors.unwrap_or_default();
        if is_long_poll {
            cors.shrink();
        }
        response.map(move |mut response| {
            response.headers.add_constant("cache-control", "no-store");
            response.headers.append(&cors);
            let time = clock::refresh() - started;
            // Only a success shows that the length was true.
            let received = if response.status.is_success() { declared.min(u32::MAX.into()) } else { 0 };
            stats.record(response.status, time, received, response.body.length().unwrap_or(0) as u64);
            if is_long_poll {
                stats.record_long_poll(time);
            }
            if let Some(entry) = logged {
                entry.finish(&response, time);
            }
            response
        })
    }

    pub(crate) fn report(&self, report: &mut Report) {
        let routes = self.resources.iter().flat_map(|resource| &resource.routes);
        routes.for_each(|route| route.stats.report(&route.name, report));
        self.others.report(OTHER, report);
    }
}

/// Adds one protocol's routes. A pattern has at most one `{parameter}`, and a literal segment
/// matches before a parameter does.
pub(crate) struct Routes<'r, A: 'static, E> {
    router: &'r mut Router,
    api: &'static A,
    ignores_caps: bool,
    error: PhantomData<E>,
}

macro_rules! methods {
    ($($name:ident $method:ident),+) => {$(
        pub(crate) fn $name<F>(self, pattern: &'static str, handler: impl Fn(&'static A, Request) -> F + 'static) -> Self
        where
            F: Future<Output = Result<Response, E>> + 'static,
        {
            let api = self.api;
            self.add(Method::$method, pattern, Handler::new(move |request| handler(api, request)))
        }
    )+};
}

impl<A, E: Envelope> Routes<'_, A, E> {
    methods!(get GET, post POST, put PUT, delete DELETE);

    /// Has the routes that follow answer connections that are over a cap too.
    pub(crate) fn even_when_full(self) -> Self {
        Self { ignores_caps: true, ..self }
    }

    fn add(self, method: Method, pattern: &'static str, handler: Handler) -> Self {
        let Router { paths, resources, .. } = &mut *self.router;
        let index = resources.iter().position(|resource| resource.pattern == pattern).unwrap_or_else(|| {
            paths.insert(pattern, resources.len()).expect("patterns are written not to conflict");
            resources.push(Resource { pattern, routes: Vec::new(), refuse: refuse::<E> });
            resources.len() - 1
        });
        let (name, ignores_caps) = (format!("{method} {pattern}"), self.ignores_caps);
        resources[index].routes.push(Route {
            method,
            name,
            ignores_caps,
            stats: RouteStats::default(),
            handler,
        });
        self
    }
}
