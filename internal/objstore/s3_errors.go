package objstore

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/minio/minio-go/v7"

	"graft"
	"graft/internal/transport"
)

// A verdict is an error that has its kind already.
type verdict struct{ error }

// classify gives a kind to the error of a request for key.
func (s *s3Store) classify(ctx context.Context, key string, err error) error {
	if err == nil {
		return nil
	}
	if v, ok := errors.AsType[verdict](err); ok {
		return v.error
	}
	host, bucket := s.at.Endpoint.Host, s.at.Bucket
	answer, ok := errors.AsType[minio.ErrorResponse](err)
	if !ok {
		return transport.Failure(ctx, host, err)
	}
	code, status := transport.Printable(answer.Code), answer.StatusCode
	// minio makes up a code for an answer that has no S3 error in its body.
	if status == http.StatusNotFound && answer.XMLName.Local == "" {
		return errForeign(host, status)
	}
	switch code {
	case minio.NoSuchKey:
		return fmt.Errorf("%w: %s", ErrNoObject, key)
	case minio.NoSuchBucket:
		return fmt.Errorf("%w: %s has no bucket %q", graft.ErrNotFound, host, bucket)
	case "ExpiredToken", "TokenRefreshRequired":
		return fmt.Errorf("%w: the keys for bucket %q have expired (%s)", graft.ErrDenied, bucket, code)
	case "InvalidAccessKeyId", "XAdminUserNotFound", "SignatureDoesNotMatch", "InvalidToken":
		return fmt.Errorf("%w: wrong keys for bucket %q (%s): check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY", graft.ErrDenied, bucket, code)
	case "RequestTimeTooSkewed":
		return fmt.Errorf("%w: this machine's clock is too far from that of %s (%s)", graft.ErrDenied, host, code)
	case "RequestTimeout", "IncompleteBody":
		status = http.StatusServiceUnavailable
	}
	said := fmt.Sprintf("%s answered %s for %s: %s", host, code, key, transport.Printable(answer.Message))
	switch {
	case status == http.StatusPreconditionFailed:
		return fmt.Errorf("%w: %s", ErrObjectExists, key)
	case status == http.StatusNotImplemented:
		return fmt.Errorf("%w: %s", graft.ErrUnsupported, said)
	case status == http.StatusTooManyRequests, strings.HasPrefix(code, "SlowDown"): // MinIO adds Read or Write
		return fmt.Errorf("%w: %w: %s", graft.ErrUnavailable, transport.ErrBusy, said)
	case status == 0, status >= 500, status == http.StatusConflict, status == http.StatusNotFound, status == http.StatusRequestTimeout:
		return fmt.Errorf("%w: %s", graft.ErrUnavailable, said)
	case answer.Region != "" && answer.Region != s.at.Region:
		return fmt.Errorf("%w: bucket %q is not in region %s: put region=%s in the URL", graft.ErrInvalid, bucket, s.at.Region, transport.Printable(answer.Region))
	case status == http.StatusForbidden && s.keyless:
		return fmt.Errorf("%w: no keys for bucket %q: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put credentials=iam in the URL", graft.ErrDenied, bucket)
	case status == http.StatusForbidden, status == http.StatusUnauthorized:
		return fmt.Errorf("%w: %s", graft.ErrDenied, said)
	}
	return fmt.Errorf("%w: %s", graft.ErrInvalid, said)
}

func isPastEnd(err error) bool {
	return minio.ToErrorResponse(err).StatusCode == http.StatusRequestedRangeNotSatisfiable
}

// refusesCondition reports whether a store turned down If-None-Match itself.
func refusesCondition(err error) bool {
	answer := minio.ToErrorResponse(err)
	return answer.StatusCode == http.StatusNotImplemented || answer.Code == minio.NotImplemented ||
		answer.StatusCode == http.StatusBadRequest && strings.Contains(strings.ToLower(answer.Message), "if-none-match")
}
