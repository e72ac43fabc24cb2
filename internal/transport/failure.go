package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"unicode"

	"graft"
)

// Classify converts the error of a request that got no response from peer into an error
// that wraps one of package graft's kinds. If ctx has ended, it returns the context's
// error instead.
func Classify(ctx context.Context, peer string, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if inner, ok := errors.AsType[*url.Error](err); ok {
		err = inner.Err
	}
	if untrusted, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fmt.Errorf("%w: the certificate of %s is not trusted (%s); SSL_CERT_FILE names a private CA",
			graft.ErrDenied, peer, Printable(untrusted.Err.Error()))
	}
	if errors.Is(err, http.ErrSchemeMismatch) {
		return fmt.Errorf("%w: %s does not speak TLS: use http://", graft.ErrInvalid, peer)
	}
	if errors.Is(err, ErrStalled) {
		return fmt.Errorf("%w: %s: %w", graft.ErrUnavailable, peer, err)
	}
	return fmt.Errorf("%w: %s: %s", graft.ErrUnavailable, peer, Printable(err.Error()))
}

// Interrupted returns the error for a call whose context ended while the call was
// waiting to retry. It wraps both the last attempt's error and the context's.
func Interrupted(ctx context.Context, last error) error {
	return fmt.Errorf("%w (%w)", last, ctx.Err())
}

// Printable turns text from a peer into one short line that is safe to print on a
// terminal.
func Printable(text string) string {
	const longest = 1000
	if len(text) > longest {
		text = text[:longest] + "…"
	}
	return strings.Map(func(r rune) rune {
		switch {
		case unicode.IsSpace(r):
			return ' '
		case unicode.IsPrint(r):
			return r
		}
		return '?'
	}, strings.TrimSpace(text))
}
