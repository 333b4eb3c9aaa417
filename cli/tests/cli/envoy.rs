//! Envoy's rate-limit service, through a gRPC client.

use std::io::Read;
use std::net::TcpStream;

use envoy_types::pb::envoy::extensions::common::ratelimit::v3::RateLimitDescriptor;
use envoy_types::pb::envoy::extensions::common::ratelimit::v3::rate_limit_descriptor::Entry;
use envoy_types::pb::envoy::service::ratelimit::v3::rate_limit_response::Code;
use envoy_types::pb::envoy::service::ratelimit::v3::rate_limit_response::rate_limit::Unit;
use envoy_types::pb::envoy::service::ratelimit::v3::rate_limit_service_client::RateLimitServiceClient;
use envoy_types::pb::envoy::service::ratelimit::v3::{RateLimitRequest, RateLimitResponse};
use envoy_types::pb::google::protobuf::UInt64Value;
use sluicegate_testkit::http::Request;
use tonic::{IntoRequest, Status};

use crate::support::assert_has;
use crate::token_server::{DAILY, TokenServer};

fn start(rules: &str) -> TokenServer {
    TokenServer::start(rules, &["--grpc", "0"])
}

fn descriptor(entries: &[(&str, &str)]) -> RateLimitDescriptor {
    let entries =
        entries.iter().map(|&(key, value)| Entry { key: key.into(), value: value.into() }).collect();
    RateLimitDescriptor { entries, ..RateLimitDescriptor::default() }
}

pub(crate) fn request(descriptors: &[&[(&str, &str)]]) -> RateLimitRequest {
    let descriptors = descriptors.iter().map(|entries| descriptor(entries)).collect();
    RateLimitRequest { domain: "shop".into(), descriptors, hits_addend: 0 }
}

pub(crate) fn ask(
    server: &TokenServer,
    request: impl IntoRequest<RateLimitRequest>,
) -> Result<RateLimitResponse, Status> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let address = format!("http://127.0.0.1:{}", server.grpc_port());
        let mut client = RateLimitServiceClient::connect(address).await.unwrap();
        client.should_rate_limit(request).await.map(tonic::Response::into_inner)
    })
}

pub(crate) fn statuses(response: &RateLimitResponse) -> Vec<(Code, u32)> {
    response.statuses.iter().map(|status| (status.code(), status.limit_remaining)).collect()
}

#[test]
fn the_domain_and_generic_keys_name_the_resource_and_other_entries_describe_the_call() {
    let server = start(
        "flow:
  - { resource: shop/cart/add, limit: 0 }
  - { resource: shop, by: user, limit: 1000, overrides: { mallory: 0 } }
  - { resource: shop, by: 1, limit: 1000, overrides: { second: 0 } }
  - { resource: shop, entrance: side, limit: 0 }
access: [{ resource: shop, deny: [bot] }]",
    );
    for (entries, code) in [
        (&[("generic_key", "cart"), ("user", "ann"), ("generic_key", "add")][..], Code::OverLimit),
        (&[("generic_key", "cart")], Code::Ok),
        (&[("user", "mallory")], Code::OverLimit),
        (&[("user", "ann"), ("origin", "web")], Code::Ok),
        (&[("a", "first"), ("b", "second")], Code::OverLimit),
        (&[("origin", "bot")], Code::OverLimit),
        (&[("entrance", "side")], Code::OverLimit),
    ] {
        assert_eq!(ask(&server, request(&[entries])).unwrap().overall_code(), code, "{entries:?}");
    }
}

#[test]
fn descriptors_are_charged_all_or_none_and_each_has_its_status() {
    let server = start(&format!(
        "flow:
  - {{ resource: shop/before, limit: 10, {DAILY} }}
  - {{ id: per-user, resource: shop, by: user, limit: 1, {DAILY} }}
  - {{ resource: shop/after, limit: 20, {DAILY} }}"
    ));
    let as_user = |user| {
        ask(&server, request(&[&[("generic_key", "before")], &[("user", user)], &[("generic_key", "after")]]))
            .unwrap()
    };
    assert_eq!(statuses(&as_user("ann")), [(Code::Ok, 9), (Code::Ok, 0), (Code::Ok, 19)]);
    for _ in 0..3 {
        let refused = as_user("ann");
        assert_eq!(refused.overall_code(), Code::OverLimit);
        assert_eq!(statuses(&refused), [(Code::Ok, 9), (Code::OverLimit, 0), (Code::Ok, 19)]);
        let limit = refused.statuses[1].current_limit.as_ref().unwrap();
        assert_eq!((&*limit.name, limit.requests_per_unit, limit.unit()), ("per-user", 1, Unit::Day));
        assert!(refused.statuses[1].duration_until_reset.unwrap().seconds > 86_000);
        assert!(refused.response_headers_to_add.iter().any(|header| header.key == "retry-after"));
    }
    assert_eq!(statuses(&as_user("bob")), [(Code::Ok, 8), (Code::Ok, 0), (Code::Ok, 18)]);
    assert_eq!(server.check("resource=shop/before").json()["remaining"], 7);
}

#[test]
fn hits_come_from_the_descriptor_or_else_the_request_and_zero_only_asks() {
    let server = start(&format!("flow: [{{ resource: shop, limit: 10, {DAILY} }}]"));
    let hit = |of_request, of_descriptor: Option<u64>, is_negative| {
        let mut request = RateLimitRequest { hits_addend: of_request, ..request(&[&[("k", "v")]]) };
        request.descriptors[0].hits_addend = of_descriptor.map(|value| UInt64Value { value });
        request.descriptors[0].is_negative_hits = is_negative;
        statuses(&ask(&server, request).unwrap())[0]
    };
    assert_eq!(hit(0, None, false), (Code::Ok, 9));
    assert_eq!(hit(3, None, false), (Code::Ok, 6));
    assert_eq!(hit(3, Some(2), false), (Code::Ok, 4));
    assert_eq!(hit(3, Some(2), true).0, Code::Ok);
    assert_eq!(hit(3, Some(0), false), (Code::Ok, 4));
    assert_eq!(hit(0, Some(1 << 32), false).0, Code::OverLimit);
    assert_eq!(hit(4, None, false), (Code::Ok, 0));
    assert_eq!(hit(0, Some(0), false).0, Code::OverLimit);
    assert_has(&server.process.log(), "negative hits refund nothing");
}

#[test]
fn a_check_from_envoy_never_queues() {
    let server =
        start("flow: [{ resource: shop, limit: 1, per: 1h, algorithm: leaky_bucket, max_wait: 1d }]");
    let codes = [(); 2].map(|()| ask(&server, request(&[&[("k", "v")]])).unwrap().overall_code());
    assert_eq!(codes, [Code::Ok, Code::OverLimit]);
    assert_has(&server.process.log(), "`max_wait` does not apply to Envoy's checks");
}

#[test]
fn a_value_of_any_length_is_a_key() {
    let server = start(&format!("flow: [{{ resource: shop, by: user, limit: 1, {DAILY} }}]"));
    for length in [17_000, 8 << 20] {
        let code = |end: &str| {
            ask(&server, request(&[&[("user", &("a".repeat(length) + end))]])).unwrap().overall_code()
        };
        assert_eq!(["x", "x", "y"].map(code), [Code::Ok, Code::OverLimit, Code::Ok]);
    }
}

#[test]
fn a_message_too_large_to_read_is_refused_counted_and_logged() {
    let server = start("flow: []");
    let with_bytes = |bytes| ask(&server, request(&[&[("k", &"a".repeat(bytes))]])).unwrap().overall_code();
    assert_eq!(with_bytes(33 << 20), Code::OverLimit);
    assert_eq!(server.metric(r#"sluicegate_server_rejected_total{reason="too_large"}"#), Some(1.0));
    assert_has(&server.process.log(), "could not be judged: the message is larger than");
    // More than there is room for at once, so each must have given its room back.
    assert_eq!([30 << 20; 5].map(with_bytes), [Code::Ok; 5]);
}

#[test]
fn a_mapped_address_is_the_ipv4_address() {
    let server = start(&format!(
        "flow: [{{ resource: shop, by: ip, limit: 2, overrides: {{ 192.0.2.9: 0 }}, {DAILY} }}]
access: [{{ resource: shop, deny: [192.0.2.8] }}]"
    ));
    let code = |entry| ask(&server, request(&[&[entry]])).unwrap().overall_code();
    assert_eq!([("ip", "::ffff:192.0.2.9"), ("origin", "::ffff:192.0.2.8")].map(code), [Code::OverLimit; 2]);
    assert_eq!([("ip", "192.0.2.7"), ("ip", "::FFFF:c000:207")].map(code), [Code::Ok; 2]);
    assert_eq!(server.check("resource=shop&key.ip=0:0:0:0:0:ffff:192.0.2.7").status, 429);
    assert_eq!(server.check("resource=shop&key.ip=::192.0.2.7").status, 200);
}

#[test]
fn the_style_of_the_headers_can_be_chosen_for_both_ports() {
    let rules = format!("flow: [{{ resource: shop, limit: 2, {DAILY} }}]");
    for (style, expected) in [("draft-11", &["ratelimit", "ratelimit-policy"][..]), ("none", &[])] {
        let server = TokenServer::start(&rules, &["--grpc", "0", "--header-style", style]);
        let headers = ask(&server, request(&[&[("k", "v")]])).unwrap().response_headers_to_add;
        assert_eq!(headers.iter().map(|header| &header.key).collect::<Vec<_>>(), expected);
        let [admitted, refused] = [(); 2].map(|()| server.check("resource=shop"));
        for answer in [&admitted, &refused] {
            assert_eq!(
                answer.header("ratelimit-policy"),
                expected.first().map(|_| r#""default";q=2;w=86400"#)
            );
            assert_eq!(answer.header("ratelimit-limit"), None);
        }
        assert!(refused.header("retry-after").is_some());
    }
}

#[test]
fn a_client_that_does_not_speak_http2_is_counted() {
    let server = start("flow: []");
    let _ = Request::new("GET", server.grpc_port(), "/v1/check?resource=shop").try_send();
    server.wait_for_metric(r#"sluicegate_server_rejected_total{reason="malformed"}"#, 1.0);
}

#[test]
fn a_malformed_request_gets_a_status_with_the_cause_and_one_log_line() {
    let server = start("flow: []");
    let one: &[_] = &[("k", "v")];
    for (request, code, cause) in [
        (
            RateLimitRequest { domain: String::new(), ..request(&[one]) },
            tonic::Code::InvalidArgument,
            "domain",
        ),
        (
            RateLimitRequest { domain: "d".repeat(4097), ..request(&[one]) },
            tonic::Code::InvalidArgument,
            "longer than 4096",
        ),
        (request(&[]), tonic::Code::InvalidArgument, "from 1 to 64 descriptors"),
        (request(&[one; 65]), tonic::Code::InvalidArgument, "from 1 to 64 descriptors"),
        (request(&[&[("k", "v"); 65]]), tonic::Code::InvalidArgument, "at most 64 entries"),
    ] {
        let status = ask(&server, request).unwrap_err();
        assert_eq!(status.code(), code);
        assert_has(status.message(), cause);
    }
    assert_eq!(server.metric(r#"sluicegate_server_rejected_total{reason="malformed"}"#), Some(5.0));
    let log = server.process.log();
    assert_has(&log, r#"could not be judged: the domain is empty reason="malformed" total=1"#);
    assert!(log.matches("could not be judged").count() < 4, "{log}");
    assert_eq!(server.metric(r#"sluicegate_server_abandoned_total{protocol="grpc"}"#), Some(0.0));
}

#[test]
fn oversized_headers_and_a_connection_past_the_limit_get_no_verdict() {
    let server =
        TokenServer::start("flow: []", &["--grpc", "0", "--max-connections", "2", "--read-timeout", "10m"]);
    let plain = || request(&[&[("k", "v")]]);
    let mut padded = plain().into_request();
    padded.metadata_mut().insert("padding", "a".repeat(17_000).parse().unwrap());
    ask(&server, padded).unwrap_err();
    assert_eq!(server.metric(r#"sluicegate_server_rejected_total{reason="too_large"}"#), Some(1.0));

    let open = r#"sluicegate_server_connections{protocol="grpc"}"#;
    let connect = || TcpStream::connect(("127.0.0.1", server.grpc_port())).unwrap();
    server.wait_for_metric(open, 0.0);
    let held = [connect(), connect()];
    assert_eq!(connect().read(&mut [0]).unwrap(), 0);
    drop(held);
    server.wait_for_metric(open, 0.0);
    assert_eq!(ask(&server, plain()).unwrap().overall_code(), Code::Ok);
}

#[test]
fn the_token_guards_the_service() {
    let server = TokenServer::start_with("flow: []", &["--grpc", "0"], &[("SLUICEGATE_TOKEN", "secret")]);
    let mut with_token = request(&[&[("k", "v")]]).into_request();
    assert_eq!(ask(&server, with_token.get_ref().clone()).unwrap_err().code(), tonic::Code::Unauthenticated);
    with_token.metadata_mut().insert("authorization", "Bearer secret".parse().unwrap());
    assert_eq!(ask(&server, with_token).unwrap().overall_code(), Code::Ok);
}
