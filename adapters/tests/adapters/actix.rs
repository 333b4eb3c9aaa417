//! What is particular to actix-web. The other files test it beside axum.

use actix_web::dev::Service;
use actix_web::error::ErrorUnauthorized;
use actix_web::web::{get, post, resource, scope};
use actix_web::{App, HttpMessage, guard};
use futures_util::TryFutureExt;
use sluicegate_adapters::{Extract, ServerLayer, reply};
use sluicegate_core::Blocked;
use sluicegate_slots::FlowRule;

use crate::servers::Framework;
use crate::support::{SUCCEEDED, Served, ended, engine_with, resource_names};

#[test]
fn an_escaped_letter_in_the_path_is_no_way_around_a_routes_limit() {
    let server =
        Framework::Actix.serve(ServerLayer::http(&engine_with([FlowRule::new("/users/{id}", 1).into()]).0));
    assert_eq!(["/users/1", "/%75sers/1"].map(|path| server.get(path).status), [200, 429]);
}

#[test]
fn on_a_scope_or_a_resource_the_name_is_the_whole_template() {
    let (engine, _) = engine_with([FlowRule::new("/shops/{shop}/items/{id}", 1).by("shop").into()]);
    let layer = ServerLayer::http(&engine).key("shop", Extract::path_param("shop"));
    let server = Served::actix(move || {
        App::new()
            .service(
                scope("/shops/{shop}").wrap(layer.clone()).route("/items/{id}", get().to(async || "item")),
            )
            .route("/users/{id}", get().to(async || "user"))
            .service(
                resource("/users/new")
                    .guard(guard::Post())
                    .wrap(layer.clone())
                    .route(post().to(async || "new")),
            )
    });
    let paths = ["/shops/a/items/1", "/shops/%61/items/2", "/shops/b/items/1"];
    assert_eq!(paths.map(|path| server.get(path).status), [200, 429, 200]);
    assert_eq!(server.request("POST", "/users/%6Eew").send().body, "new");
    assert_eq!(resource_names(&engine), ["/shops/{shop}/items/{id}", "/users/new"]);
}

#[test]
fn a_resource_with_several_patterns_has_its_parameters_under_each() {
    let (engine, _) = engine_with([FlowRule::new("/v1/users/{id}", 1).by("id").into()]);
    let layer = ServerLayer::http(&engine).key("id", Extract::path_param("id"));
    let server = Served::actix(move || {
        App::new()
            .service(resource(["/v1/users/{id}", "/v2/users/{id}"]).wrap(layer.clone()).to(async || "user"))
    });
    let paths = ["/v1/users/7", "/v2/users/7", "/v2/users/8", "/v2/users/%38"];
    assert_eq!(paths.map(|path| server.get(path).status), [200, 429, 200, 429]);
}

#[test]
fn closures_see_what_earlier_middleware_found_and_that_sees_why_a_request_was_refused() {
    let (engine, _) = engine_with([FlowRule::new("/", 0).id("closed").by("user").into()]);
    let layer = ServerLayer::http(&engine)
        .actix_extension::<u64>()
        .key("user", Extract::with(|request| request.extensions.get::<u64>().copied()))
        .on_refusal(|blocked, request| {
            let text = format!("{} {}", request.uri, reply::status(blocked).as_u16());
            http::Response::builder().status(418).header("x-own", "1").body(text).unwrap()
        });
    let server = Served::actix(move || {
        App::new().route("/", get().to(async || "hello")).wrap(layer.clone()).wrap_fn(|request, inner| {
            request.extensions_mut().insert(7_u64);
            inner.call(request).map_ok(|mut response| {
                let rule = response.response().extensions().get::<Blocked>().unwrap().rule().parse().unwrap();
                response.headers_mut().insert("x-rule".parse().unwrap(), rule);
                response
            })
        })
    });
    let refused = server.get("/?a");
    assert_eq!((refused.status, refused.body.as_str()), (418, "/?a 429"));
    assert_eq!([refused.header("x-own"), refused.header("x-rule")], ["1", "closed"].map(Some));
}

#[test]
fn an_error_of_inner_middleware_counts_by_its_status() {
    let (engine, _) = engine_with([]);
    let layer = ServerLayer::http(&engine);
    let server = Served::actix(move || {
        let turn_away = async || Err::<actix_web::dev::ServiceResponse, _>(ErrorUnauthorized("who?"));
        App::new().route("/", get().to(async || "hello")).wrap_fn(move |_, _| turn_away()).wrap(layer.clone())
    });
    assert_eq!(server.get("/").status, 401);
    assert_eq!(ended(&engine, "/"), SUCCEEDED);
}
