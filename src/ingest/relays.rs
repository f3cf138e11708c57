//! The routes that downstream relays call. A caller is known by its signature, and sees the config of
//! a project only if it is internal or that project trusts its key.

use std::collections::HashMap;
use std::time::{Duration, Instant, SystemTime};

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{Method, StatusCode, header};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::{Answer, ApiError, Call, forward};
use crate::config::{EmitOutcomes, KnownRelay, Mode};
use crate::policy::{Lookup, ProjectState};
use crate::protocol::encoding::Encoding;
use crate::protocol::{ProjectKey, Quantities, RequestMeta};
use crate::queue::{Record, Stream};
use crate::upstream::{OUTCOMES_ROUTE, RELAY_ID, RELAY_SIGNATURE};

const QUERY_LIMIT: usize = 256 << 10;
const BATCH_LIMIT: usize = 50_000_000;

pub(super) async fn serve(call: &mut Call<'_>, route: &[&str]) -> Answer {
    let version = call
        .query("version")
        .and_then(|version| version.parse::<u32>().ok());
    match (route, &call.head.method) {
        (["live"], _) => Ok(Json(json!({"is_healthy": true})).into_response()),
        (["projectconfigs"], &Method::POST) if version <= Some(3) => {
            project_configs(call, version).await
        }
        (["publickeys"], &Method::POST) => public_keys(call).await,
        (["outcomes"], &Method::POST) => outcomes(call).await,
        (["metrics"], &Method::POST) => metrics(call).await,
        (["register", "challenge" | "response"] | ["projectconfigs"], &Method::POST) => {
            let request = forward::copy_request(call);
            forward::stream(call, request, QUERY_LIMIT, Duration::ZERO).await
        }
        _ => forward::serve(call, &[&["api", "0", "relays"], route].concat()).await,
    }
}

/// The caller, and the JSON that it signed.
async fn signed<T: DeserializeOwned>(
    call: &mut Call<'_>,
    limit: usize,
) -> Result<(KnownRelay, T), ApiError> {
    let refuse = |detail: String| ApiError::new(StatusCode::UNAUTHORIZED, detail);
    let header = |name| {
        call.header(name)
            .ok_or_else(|| refuse(format!("missing header: {name}")))
    };
    let id = header(RELAY_ID)?
        .parse::<Uuid>()
        .map_err(|_| refuse(format!("malformed header: {RELAY_ID}")))?;
    let signature = header(RELAY_SIGNATURE)?;
    let relay = call
        .ingest
        .relays
        .look_up(&call.ingest.intake, &[id])
        .await?
        .remove(&id)
        .flatten();
    let relay = relay.ok_or_else(|| refuse("unknown relay id".into()))?;
    let body = call.read_body(limit).await?;
    if !relay.public_key.verify(&body, signature, None) {
        return Err(refuse("invalid relay signature".into()));
    }
    Ok((
        relay,
        serde_json::from_slice(&body)
            .map_err(|error| ApiError::bad_request("invalid JSON data").because(error))?,
    ))
}

async fn signed_by_internal<T: DeserializeOwned>(call: &mut Call<'_>) -> Result<T, ApiError> {
    let (relay, request) = signed(call, BATCH_LIMIT).await?;
    relay.internal.then_some(request).ok_or_else(|| {
        ApiError::new(
            StatusCode::FORBIDDEN,
            "only internal relays may call this route",
        )
    })
}

async fn public_keys(call: &mut Call<'_>) -> Answer {
    #[derive(Deserialize)]
    struct Request {
        relay_ids: Vec<Uuid>,
    }
    let (_, Request { relay_ids }) = signed(call, QUERY_LIMIT).await?;
    let relays = call
        .ingest
        .relays
        .look_up(&call.ingest.intake, &relay_ids)
        .await?;
    let describe =
        |relay: KnownRelay| json!({"publicKey": relay.public_key, "internal": relay.internal});
    Ok(Json(json!({"relays": relays.into_iter().map(|(id, relay)| (id.to_string(), json!(relay.map(describe)))).collect::<Map<_, _>>()})).into_response())
}

async fn project_configs(call: &mut Call<'_>, version: Option<u32>) -> Answer {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Request {
        public_keys: Vec<Value>,
        revisions: Option<Value>,
        #[serde(default)]
        full_config: bool,
        #[serde(default)]
        global: bool,
    }
    if version != Some(3) {
        return Err(ApiError::bad_request(
            "This API version is no longer supported, upgrade your Relay or Client",
        ));
    }
    let (caller, request): (_, Request) = signed(call, QUERY_LIMIT).await?;
    let intake = &call.ingest.intake;
    let now = Instant::now();
    let revisions = request
        .revisions
        .filter(|list| {
            list.as_array()
                .is_some_and(|list| list.len() == request.public_keys.len())
        })
        .unwrap_or_default();
    let mut configs = Map::new();
    let mut pending = Vec::new();
    let mut unchanged = Vec::new();
    for (index, key) in request
        .public_keys
        .iter()
        .enumerate()
        .filter_map(|(index, key)| Some((index, key.as_str()?.parse::<ProjectKey>().ok()?)))
    {
        let mut config = match (
            intake.config.relay.mode,
            intake.policies.project_state(key, now),
        ) {
            (Mode::Proxy, _) if caller.internal => {
                json!({"disabled": false, "publicKeys": [], "config": {}})
            }
            (_, ProjectState::Enabled(project))
                if caller.internal || project.trusted_relays.contains(&caller.public_key) =>
            {
                if project
                    .revision
                    .as_deref()
                    .is_some_and(|revision| revisions[index] == revision)
                {
                    unchanged.push(key);
                    continue;
                }
                project.for_downstream(caller.internal && request.full_config)
            }
            (_, state) => {
                pending.extend(matches!(state, ProjectState::Pending).then_some(key));
                continue;
            }
        };
        if let Some(upstream) = &intake.config.relay.advertised_upstream {
            config["upstream"] = json!(upstream);
        }
        configs.insert(key.to_string(), config);
    }
    let mut answer = json!({"configs": configs});
    for (name, keys) in [("pending", pending), ("unchanged", unchanged)]
        .into_iter()
        .filter(|(_, keys)| !keys.is_empty())
    {
        answer[name] = json!(keys);
    }
    if request.global {
        let global = intake.policies.global();
        answer["globalStatus"] = json!(if global.is_some() { "ready" } else { "pending" });
        answer["global"] = global.map_or(json!({}), |global| global.source.clone());
    }
    Ok(compressed_json(call, &answer))
}

fn compressed_json(call: &Call<'_>, answer: &Value) -> Response {
    let accepted = call
        .header("accept-encoding")
        .unwrap_or_default()
        .split(',')
        .filter_map(Encoding::from_header);
    let encoding = accepted
        .filter(|&encoding| encoding != Encoding::Identity)
        .max_by_key(|&encoding| encoding == Encoding::Gzip);
    match encoding.and_then(|encoding| {
        Some((
            encoding,
            encoding.encode(answer.to_string().as_bytes()).ok()?,
        ))
    }) {
        Some((encoding, body)) => (
            [
                (header::CONTENT_TYPE, "application/json"),
                (header::CONTENT_ENCODING, encoding.name()),
            ],
            body,
        )
            .into_response(),
        None => Json(answer).into_response(),
    }
}

async fn outcomes(call: &mut Call<'_>) -> Answer {
    #[derive(Deserialize)]
    struct Request {
        #[serde(default)]
        outcomes: Vec<Map<String, Value>>,
    }
    let Request { outcomes } = signed_by_internal(call).await?;
    let intake = &call.ingest.intake;
    if intake.config.outcomes.emit_outcomes != EmitOutcomes::True {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "this relay does not send outcomes; see `outcomes.emit_outcomes`",
        ));
    }
    let record = Record::new(
        RequestMeta::own(ProjectKey::NONE, None, SystemTime::now()),
        Quantities::default(),
        "",
    );
    let record = Record {
        route: Some(OUTCOMES_ROUTE.into()),
        ..record
    }
    .with_body(
        json!({"outcomes": outcomes}).to_string().into(),
        Encoding::Identity,
    );
    intake
        .queue
        .store(&[(Stream::Bulk, record)])
        .await
        .map_err(crate::intake::Refusal::from)?;
    Ok((StatusCode::ACCEPTED, Json(json!({}))).into_response())
}

async fn metrics(call: &mut Call<'_>) -> Answer {
    #[derive(Deserialize)]
    struct Request {
        buckets: HashMap<ProjectKey, Vec<Value>>,
    }
    let Request { buckets } = signed_by_internal(call).await?;
    let intake = &call.ingest.intake;
    // All configs first: a 503 after some buckets were taken would have them counted twice.
    let known = futures_util::future::join_all(buckets.into_iter().map(async |(key, buckets)| {
        let sender = RequestMeta {
            is_internal: true,
            ..RequestMeta::anonymous(key, None, SystemTime::now())
        };
        (
            intake
                .await_policy(&sender, None, intake.config.http.timeout.get())
                .await,
            sender,
            buckets,
        )
    }));
    let known = known.await;
    if known
        .iter()
        .any(|(lookup, ..)| matches!(lookup, Lookup::Pending))
    {
        return Err(crate::intake::Refusal::NoConfig.into());
    }
    for (lookup, sender, buckets) in known {
        if let Lookup::Ready(policy) = lookup {
            intake
                .accept_buckets(
                    buckets
                        .into_iter()
                        .filter_map(|bucket| serde_json::from_value(bucket).ok())
                        .collect(),
                    sender,
                    policy,
                )
                .await?;
        }
    }
    Ok((StatusCode::ACCEPTED, Json(json!({}))).into_response())
}
