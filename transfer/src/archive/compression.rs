//! The four ways in which a tar archive may be compressed.

use std::io::{self, BufRead, Read, Write};

/// A decoder may keep up to 2 to the power of this many bytes, as `zstd --long=31` needs.
const WINDOW_BITS: u32 = 31;
/// These begin a block of bzip2, and the end of its stream.
const BZIP2_MARKS: [&[u8; 6]; 2] = [b"1AY&SY", b"\x17rE8P\x90"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compression {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
}

impl Compression {
    /// Gives the compression of a file that has this `start`.
    pub(super) fn of(start: &[u8]) -> Option<Self> {
        match start {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            // A plain archive starts with a name, which these four letters alone could be.
            [b'B', b'Z', b'h', b'1'..=b'9', block @ ..]
                if BZIP2_MARKS.iter().any(|mark| block.starts_with(*mark)) =>
            {
                Some(Self::Bzip2)
            }
            _ => None,
        }
    }

    /// Has `write` give what is to be compressed into `out`, at the level that the format's own program
    /// takes by default.
    pub(super) fn encode(
        self,
        out: impl Write,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()> {
        match self {
            Self::Gzip => {
                let mut encoder =
                    flate2::write::GzEncoder::new(out, flate2::Compression::default());
                write(&mut encoder)?;
                encoder.finish()?
            }
            Self::Zstd => {
                let mut encoder = zstd::Encoder::new(out, zstd::DEFAULT_COMPRESSION_LEVEL)?;
                encoder.include_checksum(true)?;
                write(&mut encoder)?;
                encoder.finish()?
            }
            Self::Xz => {
                let mut encoder = liblzma::write::XzEncoder::new(out, 6);
                write(&mut encoder)?;
                encoder.finish()?
            }
            Self::Bzip2 => {
                let mut encoder = bzip2::write::BzEncoder::new(out, bzip2::Compression::best());
                write(&mut encoder)?;
                encoder.finish()?
            }
        };
        Ok(())
    }
}

/// Reads one compressed stream after the other, as pigz, bgzip and pbzip2 write them. The zeros with
/// which bsdtar fills its last block are passed over.
pub(super) struct Decoder<R> {
    compression: Compression,
    /// There is none at the end, and after an error between two streams.
    stream: Option<Stream<R>>,
}

enum Stream<R> {
    Gzip(flate2::bufread::GzDecoder<R>),
    Zstd(zstd::Decoder<'static, R>),
    Xz(liblzma::bufread::XzDecoder<R>),
    Bzip2(bzip2::bufread::BzDecoder<R>),
}

impl<R: BufRead> Stream<R> {
    fn begin(compression: Compression, input: R) -> io::Result<Self> {
        Ok(match compression {
            Compression::Gzip => Self::Gzip(flate2::bufread::GzDecoder::new(input)),
            Compression::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input)?.single_frame();
                decoder.window_log_max(WINDOW_BITS)?;
                Self::Zstd(decoder)
            }
            Compression::Xz => {
                let stream = liblzma::stream::Stream::new_stream_decoder(1 << WINDOW_BITS, 0)?;
                Self::Xz(liblzma::bufread::XzDecoder::new_stream(input, stream))
            }
            Compression::Bzip2 => Self::Bzip2(bzip2::bufread::BzDecoder::new(input)),
        })
    }

    fn reader(&mut self) -> &mut dyn Read {
        match self {
            Self::Gzip(decoder) => decoder,
            Self::Zstd(decoder) => decoder,
            Self::Xz(decoder) => decoder,
            Self::Bzip2(decoder) => decoder,
        }
    }

    fn into_input(self) -> R {
        match self {
            Self::Gzip(decoder) => decoder.into_inner(),
            Self::Zstd(decoder) => decoder.finish(),
            Self::Xz(decoder) => decoder.into_inner(),
            Self::Bzip2(decoder) => decoder.into_inner(),
        }
    }
}

impl<R: BufRead> Decoder<R> {
    pub(super) fn new(compression: Compression, input: R) -> io::Result<Self> {
        Ok(Self { compression, stream: Some(Stream::begin(compression, input)?) })
    }
}

impl<R: BufRead> Read for Decoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(stream) = self.stream.as_mut().filter(|_| !buffer.is_empty()) {
            let count = stream.reader().read(buffer)?;
            if count > 0 {
                return Ok(count);
            }
            if let Some(mut input) = self.stream.take().map(Stream::into_input)
                && skip_zeros(&mut input)?
            {
                self.stream = Some(Stream::begin(self.compression, input)?);
            }
        }
        Ok(0)
    }
}

/// Tells whether anything follows the zeros.
fn skip_zeros(input: &mut impl BufRead) -> io::Result<bool> {
    loop {
        let bytes = input.fill_buf()?;
        match bytes.iter().take_while(|byte| **byte == 0).count() {
            0 => return Ok(!bytes.is_empty()),
            zeros => input.consume(zeros),
        }
    }
}
