//! One HTTP/1.1 exchange on an open connection: a request of known length, and the start of its answer.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use http::StatusCode;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, BufReader};

const MAX_VALUE_BYTES: usize = 2048;
const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 128;
/// No more of an answer's body is read. A longer one costs its connection.
const MAX_BODY_BYTES: usize = 16 << 10;
const BODY_PATIENCE: Duration = Duration::from_secs(1);

/// The head of a request, as it goes on the wire.
pub(crate) struct Head(String);

impl Head {
    /// The parts of `target` must be free of spaces and control characters.
    pub(super) fn new(method: &str, target: &[&str]) -> Self {
        let mut text = String::with_capacity(768);
        text.extend(
            [method, " "]
                .into_iter()
                .chain(target.iter().copied())
                .chain([" HTTP/1.1\r\n"]),
        );
        Self(text)
    }

    /// Adds a header. Its value may be users' text, which can neither end it nor make it too long.
    pub fn add(&mut self, name: &str, value: &str) {
        let value = &value[..value.floor_char_boundary(MAX_VALUE_BYTES)];
        if value
            .bytes()
            .fold(false, |found, byte| found | byte.is_ascii_control())
        {
            return self.add(name, &value.replace(char::is_control, " "));
        }
        self.0.extend([name, ": ", value, "\r\n"]);
    }
}

#[derive(Debug, PartialEq)]
pub(crate) struct Answer {
    pub status: StatusCode,
    /// All values of `X-Sentry-Rate-Limits`, apart by commas.
    pub rate_limits: String,
    pub retry_after: Option<String>,
    /// As much of it as could be read.
    pub body: Vec<u8>,
}

/// How an answer's body ends.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Framing {
    Length(usize),
    Chunked,
    UntilClosed,
}

pub(super) trait Transport: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

pub(super) struct Connection {
    stream: BufReader<Box<dyn Transport>>,
    /// The last exchange ended where the next one can begin, and the server keeps the connection.
    is_reusable: bool,
}

fn malformed(what: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.to_string())
}

impl Connection {
    pub fn new(transport: Box<dyn Transport>) -> Self {
        Self {
            stream: BufReader::with_capacity(2048, transport),
            is_reusable: false,
        }
    }

    /// Whether it can take another request: the server has neither closed it nor said anything unasked.
    pub fn is_ready(&mut self) -> bool {
        // Once a task has used up its turn, Tokio calls every socket silent, unless it is told not to.
        let mut news = std::pin::pin!(tokio::task::unconstrained(self.stream.fill_buf()));
        self.is_reusable
            && news
                .as_mut()
                .poll(&mut Context::from_waker(Waker::noop()))
                .is_pending()
    }

    /// `head` gets its `Content-Length` here.
    pub async fn exchange(&mut self, mut head: Head, body: &[u8]) -> io::Result<Answer> {
        self.is_reusable = false;
        head.add("content-length", itoa::Buffer::new().format(body.len()));
        let sent = self.send(head, body).await;
        // A server that refuses a request may stop reading it, and its answer says more than the broken pipe.
        let (mut answer, framing, is_kept) = match (self.read_head().await, sent) {
            (Ok(head), Ok(true)) => head,
            (Ok((answer, framing, _)), _) if !answer.status.is_success() => {
                (answer, framing, false)
            }
            (_, Err(error)) | (Err(error), _) => return Err(error),
            (Ok(_), Ok(false)) => return Err(io::ErrorKind::BrokenPipe.into()),
        };
        // The status has settled it, so a fault in the body costs only the connection.
        let read =
            tokio::time::timeout(BODY_PATIENCE, self.read_body(framing, &mut answer.body)).await;
        self.is_reusable = is_kept && matches!(read, Ok(Ok(())));
        Ok(answer)
    }

    /// Sends a `CONNECT`. Returns the proxy's status, and the tunnel that a 2xx opens.
    pub async fn tunnel(mut self, head: Head) -> io::Result<(StatusCode, Box<dyn Transport>)> {
        self.send(head, &[]).await?;
        let (answer, ..) = self.read_head().await?;
        Ok((answer.status, self.stream.into_inner()))
    }

    /// Returns whether all was sent, which it is unless the server stops reading and answers.
    async fn send(&mut self, Head(mut head): Head, body: &[u8]) -> io::Result<bool> {
        head.push_str("\r\n");
        let mut unsent = &mut [IoSlice::new(head.as_bytes()), IoSlice::new(body)][..];
        let mut write = |mut stream: Pin<&mut BufReader<_>>, context: &mut Context<'_>| {
            while !unsent.is_empty() {
                match ready!(stream.as_mut().poll_write_vectored(context, unsent))? {
                    0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                    count => IoSlice::advance_slices(&mut unsent, count),
                }
            }
            stream.poll_flush(context)
        };
        poll_fn(|context| match write(Pin::new(&mut self.stream), context) {
            Poll::Ready(outcome) => Poll::Ready(outcome.map(|()| true)),
            // Only a refusal is a reason to stop. The first digit of the status tells.
            Poll::Pending => match ready!(Pin::new(&mut self.stream).poll_fill_buf(context))? {
                early if early.is_empty() || early.get(9) > Some(&b'2') => Poll::Ready(Ok(false)),
                _ => Poll::Pending,
            },
        })
        .await
    }

    /// The final answer without its body, and whether the server keeps the connection.
    async fn read_head(&mut self) -> io::Result<(Answer, Framing, bool)> {
        let mut seen = Vec::new();
        loop {
            let fresh = self.stream.fill_buf().await?;
            let before = seen.len();
            let count = fresh.len();
            if count == 0 {
                return Err(io::Error::new(
                    io::ErrorKind::UnexpectedEof,
                    "it was closed before an answer",
                ));
            }
            seen.extend_from_slice(fresh);
            match parse_head(&seen)? {
                None if seen.len() > MAX_HEAD_BYTES => {
                    return Err(malformed("the answer's head is too long"));
                }
                None => self.stream.consume(count),
                Some((length, head)) => {
                    self.stream.consume(length - before);
                    if !head.0.status.is_informational() {
                        return Ok(head);
                    }
                    seen.clear();
                }
            }
        }
    }

    /// Fails unless it has read to the body's end.
    async fn read_body(&mut self, framing: Framing, body: &mut Vec<u8>) -> io::Result<()> {
        match framing {
            Framing::Length(length) => self.read_exactly(length, body).await,
            Framing::UntilClosed => self.read_exactly(usize::MAX, body).await,
            Framing::Chunked => loop {
                let Ok(httparse::Status::Complete((_, size))) =
                    httparse::parse_chunk_size(&self.read_line().await?)
                else {
                    return Err(malformed("a chunk has no size"));
                };
                self.read_exactly(size.try_into().unwrap_or(usize::MAX), body)
                    .await?;
                // Trailers end up here too. They are too rare to be worth keeping the connection for.
                if self.read_line().await? != b"\r\n" {
                    return Err(malformed("a chunk does not end"));
                }
                if size == 0 {
                    return Ok(());
                }
            },
        }
    }

    async fn read_exactly(&mut self, length: usize, body: &mut Vec<u8>) -> io::Result<()> {
        let room = length.min(MAX_BODY_BYTES - body.len());
        let count = (&mut self.stream)
            .take(room as u64)
            .read_to_end(body)
            .await?;
        if count == length {
            Ok(())
        } else {
            Err(malformed("the body is cut short"))
        }
    }

    async fn read_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        (&mut self.stream)
            .take(1024)
            .read_until(b'\n', &mut line)
            .await
            .map(|_| line)
    }
}

/// What an exchange makes of a server that sends these bytes and closes.
#[cfg(feature = "internals")]
pub(crate) async fn read_answer(bytes: Vec<u8>) -> io::Result<Answer> {
    let server = tokio::io::join(io::Cursor::new(bytes), tokio::io::sink());
    Connection::new(Box::new(server))
        .exchange(Head::new("POST", &["/"]), &[])
        .await
}

type ParsedHead = (Answer, Framing, bool);

/// The head's length and meaning; `None` while it is not whole.
fn parse_head(bytes: &[u8]) -> io::Result<Option<(usize, ParsedHead)>> {
    let mut head = httparse::Response::new(&mut []);
    let mut room = [const { std::mem::MaybeUninit::uninit() }; MAX_HEADERS];
    let parsed = httparse::ParserConfig::default()
        .parse_response_with_uninit_headers(&mut head, bytes, &mut room);
    let httparse::Status::Complete(length) = parsed.map_err(malformed)? else {
        return Ok(None);
    };
    let values = |name: &'static str| {
        let named = head
            .headers
            .iter()
            .filter(move |header| header.name.eq_ignore_ascii_case(name));
        named.filter_map(|header| str::from_utf8(header.value).ok())
    };
    let lists = |name, word| {
        values(name)
            .flat_map(|list| list.split(','))
            .any(|one| one.trim().eq_ignore_ascii_case(word))
    };
    let status = StatusCode::from_u16(head.code.unwrap_or(0)).map_err(malformed)?;
    let framing = match values("content-length")
        .next()
        .and_then(|length| length.parse().ok())
    {
        _ if matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) => {
            Framing::Length(0)
        }
        _ if lists("transfer-encoding", "chunked") => Framing::Chunked,
        length => length.map_or(Framing::UntilClosed, Framing::Length),
    };
    let is_kept = if head.version == Some(1) {
        !lists("connection", "close")
    } else {
        lists("connection", "keep-alive")
    };
    let answer = Answer {
        status,
        rate_limits: values("x-sentry-rate-limits").collect::<Vec<_>>().join(","),
        retry_after: values("retry-after").next().map(String::from),
        body: Vec::new(),
    };
    Ok(Some((length, (answer, framing, is_kept))))
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncWriteExt, duplex};

    use super::*;

    /// Answers a small request through a pipe that holds `width` bytes.
    async fn answered(reply: String, width: usize, closes: bool) -> Option<(u16, String, bool)> {
        let (near, mut far) = duplex(width);
        let server = tokio::spawn(async move {
            let mut request = [0; 41];
            far.read_exact(&mut request).await.unwrap();
            assert_eq!(&request, b"POST /a HTTP/1.1\r\ncontent-length: 2\r\n\r\nhi");
            let _ = far.write_all(reply.as_bytes()).await;
            (!closes).then_some(far)
        });
        let mut connection = Connection::new(Box::new(near));
        let answer = connection
            .exchange(Head::new("POST", &["/", "a"]), b"hi")
            .await
            .ok()?;
        let _far = tokio::time::timeout(Duration::from_secs(1), server).await;
        Some((
            answer.status.as_u16(),
            String::from_utf8(answer.body).unwrap(),
            connection.is_ready(),
        ))
    }

    #[tokio::test(start_paused = true)]
    async fn every_framing_is_read_and_only_a_clean_connection_is_kept() {
        let long = "x".repeat(MAX_BODY_BYTES);
        let ok = |rest: &str| format!("HTTP/1.1 200 OK\n{rest}").replace('\n', "\r\n");
        for (case, reply, closes, want) in [
            (
                "length",
                ok("Content-Length: 2\n\n{}"),
                false,
                Some((200, "{}", true)),
            ),
            (
                "chunks",
                ok("Transfer-Encoding: chunked\n\n1;x\n{\n1\n}\n0\n\n"),
                false,
                Some((200, "{}", true)),
            ),
            (
                "trailers",
                ok("Transfer-Encoding: chunked\n\n0\nA: b\n\n"),
                false,
                Some((200, "", false)),
            ),
            ("until closed", ok("\n{}"), true, Some((200, "{}", false))),
            (
                "closed afterwards",
                ok("Content-Length: 0\n\n"),
                true,
                Some((200, "", false)),
            ),
            (
                "told to close",
                ok("Connection: Close\nContent-Length: 0\n\n"),
                false,
                Some((200, "", false)),
            ),
            (
                "more than announced",
                ok("Content-Length: 1\n\n{}"),
                false,
                Some((200, "{", false)),
            ),
            (
                "less than announced",
                ok("Content-Length: 9\n\n{}"),
                true,
                Some((200, "{}", false)),
            ),
            (
                "a body that stalls",
                ok("Content-Length: 9\n\n{}"),
                false,
                Some((200, "{}", false)),
            ),
            (
                "a long body",
                ok(&format!("Content-Length: 99999\n\n{long}x")),
                false,
                Some((200, &*long, false)),
            ),
            (
                "no content",
                "HTTP/1.1 204 No Content\r\n\r\n".into(),
                false,
                Some((204, "", true)),
            ),
            (
                "version 1.0",
                "HTTP/1.0 429\r\nContent-Length: 0\r\n\r\n".into(),
                false,
                Some((429, "", false)),
            ),
            (
                "interim",
                format!(
                    "HTTP/1.1 100 Continue\r\n\r\n{}",
                    ok("Content-Length: 0\n\n")
                ),
                false,
                Some((200, "", true)),
            ),
            ("half a head", ok("Content-"), true, None),
            ("no HTTP", "SSH-2.0\r\n".into(), false, None),
        ] {
            for width in [1, 7, 1 << 16] {
                let got = answered(reply.clone(), width, closes).await;
                assert_eq!(
                    got,
                    want.map(|(status, body, is_ready)| (status, body.to_owned(), is_ready)),
                    "{case}"
                );
            }
        }
        assert_eq!(
            answered(ok(&format!("A: {}", long.repeat(5))), 1 << 16, false).await,
            None
        );
    }

    #[tokio::test]
    async fn an_answer_is_heard_while_the_request_is_stuck() {
        let (near, mut far) = duplex(256);
        let limits =
            "X-Sentry-Rate-Limits: 1:error\r\nx-sentry-rate-limits: 2:span\r\nRetry-After: 2";
        far.write_all(
            format!("HTTP/1.1 429 No\r\n{limits}\r\nContent-Length: 0\r\n\r\n").as_bytes(),
        )
        .await
        .unwrap();
        let mut connection = Connection::new(Box::new(near));
        let Answer {
            status,
            rate_limits,
            retry_after,
            ..
        } = connection
            .exchange(Head::new("POST", &["/"]), &[0; 999])
            .await
            .unwrap();
        assert_eq!(
            (status.as_u16(), &*rate_limits, retry_after.as_deref()),
            (429, "1:error,2:span", Some("2"))
        );
        assert!(!connection.is_ready());
    }

    #[tokio::test]
    async fn an_early_success_counts_only_once_all_is_sent() {
        for (wanted, want) in [(1000, true), (500, false)] {
            let (near, mut far) = duplex(256);
            far.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
                .await
                .unwrap();
            tokio::spawn(async move { far.read_exact(&mut vec![0; wanted]).await });
            let answer = Connection::new(Box::new(near))
                .exchange(Head::new("POST", &["/"]), &[0; 960])
                .await;
            assert_eq!(answer.is_ok(), want);
        }
    }

    #[test]
    fn a_value_cannot_end_its_header() {
        let mut head = Head::new("POST", &["/"]);
        head.add("user-agent", "a\r\nx-forged: \0é");
        assert_eq!(head.0, "POST / HTTP/1.1\r\nuser-agent: a  x-forged:  é\r\n");
    }
}
