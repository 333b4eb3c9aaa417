//! The standard gRPC health service. It says what `/readyz` says.

use envoy_types::pb::envoy::service::ratelimit::v3::rate_limit_service_server::SERVICE_NAME;
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::sync::watch;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::Health;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};

use super::Server;
use super::phase::Phase;

/// The empty name stands for the whole server.
fn status(service: &str, phase: Phase) -> ServingStatus {
    match (service, phase) {
        ("" | SERVICE_NAME, Phase::Serving) => ServingStatus::Serving,
        ("" | SERVICE_NAME, _) => ServingStatus::NotServing,
        _ => ServingStatus::ServiceUnknown,
    }
}

#[tonic::async_trait]
impl Health for Server {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        let phase = *self.phase.borrow();
        match status(&request.get_ref().service, phase) {
            ServingStatus::ServiceUnknown => {
                Err(Status::not_found(format!("the only service is {SERVICE_NAME}")))
            }
            status => Ok(Response::new(HealthCheckResponse { status: status.into() })),
        }
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let watcher =
            Watcher { service: request.into_inner().service, phase: self.phase.subscribe(), told: None };
        Ok(Response::new(stream::unfold(watcher, Watcher::next_change).map(Ok).boxed()))
    }
}

struct Watcher {
    service: String,
    phase: watch::Receiver<Phase>,
    told: Option<ServingStatus>,
}

impl Watcher {
    /// It ends when the server closes, which an open stream would hold up.
    async fn next_change(mut self) -> Option<(HealthCheckResponse, Self)> {
        let is_news =
            |phase: &Phase| *phase == Phase::Closing || Some(status(&self.service, *phase)) != self.told;
        let phase = *self.phase.wait_for(is_news).await.ok()?;
        let status = status(&self.service, phase);
        (self.told.replace(status) != Some(status))
            .then(|| (HealthCheckResponse { status: status.into() }, self))
    }
}
