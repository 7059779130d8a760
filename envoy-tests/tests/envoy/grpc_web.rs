//! gRPC-Web has its status in the last frame of the body.

use crate::*;
use base64::prelude::*;
use safepar_envoy_tests::*;

fn frame(flags: u8, contents: &str) -> Vec<u8> {
    [&[flags][..], &(contents.len() as u32).to_be_bytes(), contents.as_bytes()].concat()
}

/// Each content type with a body. The message looks like the trailers of the opposite outcome.
fn encodings(status: u8) -> [(&'static str, Vec<u8>); 3] {
    let message = frame(0, &format!("grpc-status: {}\r\n", u8::from(status == 0)));
    let frames = [message, frame(0x80, &format!("grpc-message: m\r\ngrpc-status:{status}\r\n"))];
    [
        ("application/grpc-web+proto", frames.concat()),
        ("application/grpc-web-text", BASE64_STANDARD.encode(frames.concat()).into()),
        // A server may pad each frame.
        ("application/grpc-web-text+proto", frames.map(|frame| BASE64_STANDARD.encode(frame)).concat().into()),
    ]
}

/// Answers in pieces, each of which has passed the sidecars before the next is sent.
async fn answer(mut open: Open, content_type: &str, body: &[u8], piece: usize) -> Result<()> {
    let mut stream = open.visit.stream(Reply::from(200).header("content-type", content_type)?);
    let mut sent = 0;
    for piece in body.chunks(piece) {
        open.exchange.received(sent).await?;
        stream.send(piece).await?;
        sent += piece.len();
    }
    drop(stream);
    assert_eq!(open.exchange.reply().await?.body, body);
    Ok(())
}

fn request(to: Request, content_type: &str) -> Request {
    Request { method: "POST".to_owned(), ..to }.header("content-type", content_type)
}

#[tokio::test]
async fn a_callees_status_is_read_from_its_body_however_that_is_split() -> Result<()> {
    let mesh = mesh(&everyday()?, "front mid leaf", &enforcing("deny")).await?;
    for (status, next, verdict) in [(0, 200, "200 branching=accepted"), (14, 403, "403 branching=violated")] {
        for (content_type, body) in encodings(status) {
            for piece in [1, 7, body.len()] {
                let root = Open::start(&mesh, None, &front("/branching")).await?;
                let leaf = Open::start(&mesh, Some(&root.visit), &request(Request::to("leaf"), content_type)).await?;
                answer(leaf, content_type, &body, piece).await?;
                let found = (call(&mesh, Some(&root.visit), &Request::to("mid")).await?, root.verdict().await?);
                assert_eq!(found, (next, verdict.to_owned()), "{content_type} in pieces of {piece}");
            }
        }
    }
    pool_empties(&mesh).await
}

#[tokio::test]
async fn a_roots_status_is_read_from_its_body() -> Result<()> {
    let mesh = mesh(&everyday()?, "front", &settings("audit", json!({}))).await?;
    for (status, verdict) in [(0, "accepted"), (5, "violated")] {
        for (content_type, body) in encodings(status) {
            let root = Open::start(&mesh, None, &request(front("/succeeds"), content_type)).await?;
            answer(root, content_type, &body, 7).await?;
        }
        counts(&mesh, &format!("succeeds.verdict.{verdict}"), 3).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_roots_message_does_not_leave_before_the_calls_that_it_needs() -> Result<()> {
    let mesh = mesh(&everyday()?, "front mid leaf", &enforcing("deny")).await?;
    let ([(content_type, body), ..], message) = (encodings(0), frame(0, "grpc-status: 1\r\n").len());
    for makes_calls in [true, false] {
        let mut root = Open::start(&mesh, None, &request(front("/guarded"), content_type)).await?;
        let mut stream = root.visit.stream(Reply::from(200).header("content-type", content_type)?);
        stream.send(&body[..message]).await?;
        for service in if makes_calls { &["leaf", "mid"][..] } else { &["leaf"] } {
            assert_eq!(call(&mesh, Some(&root.visit), &Request::to(service)).await?, 200);
        }
        stream.send(&body[message..]).await?;
        drop(stream);
        let received = root.exchange.received(1).await.unwrap_or_default();
        assert_eq!(received.is_empty(), !makes_calls);
        assert_eq!(
            root.exchange.ending().await?.ok().map(|reply| reply.body.to_vec()),
            makes_calls.then(|| body.clone())
        );
    }
    pool_empties(&mesh).await
}
