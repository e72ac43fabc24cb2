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

// Failure gives a kind to the error of a request to peer that got no answer.
func Failure(ctx context.Context, peer string, err error) error {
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

// Ended is the error of a call whose context ended while it waited to mend
// the failure last.
func Ended(ctx context.Context, last error) error {
	return fmt.Errorf("%w (%w)", last, ctx.Err())
}

// Printable makes a peer's text one short line that is safe on a terminal.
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
