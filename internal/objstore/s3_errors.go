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

// A classifiedError holds an error that already wraps one of package graft's kinds.
// classify returns the inner error unchanged.
type classifiedError struct{ error }

// classify converts the error of a request for key into the errors that Store promises.
func (s *s3Store) classify(ctx context.Context, key string, err error) error {
	if err == nil {
		return nil
	}
	if v, ok := errors.AsType[classifiedError](err); ok {
		return v.error
	}
	host := s.location.Endpoint.Host
	bucket := s.location.Bucket
	answer, ok := errors.AsType[minio.ErrorResponse](err)
	if !ok {
		return transport.Classify(ctx, host, err)
	}
	code := transport.Printable(answer.Code)
	status := answer.StatusCode
	// minio makes up a code for an answer that has no S3 error in its body.
	if status == http.StatusNotFound && answer.XMLName.Local == "" {
		return errNotS3(host, status)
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
	case "RequestTimeout", "IncompleteBody", "BadDigest", "XAmzContentSHA256Mismatch":
		// The body did not arrive whole, so it is worth sending again.
		status = http.StatusServiceUnavailable
	}
	description := fmt.Sprintf("%s answered %s for %s: %s", host, code, key, transport.Printable(answer.Message))
	switch {
	case status == http.StatusPreconditionFailed:
		return fmt.Errorf("%w: %s", ErrObjectExists, key)
	case status == http.StatusNotImplemented:
		return fmt.Errorf("%w: %s", graft.ErrUnsupported, description)
	case status == http.StatusTooManyRequests, strings.HasPrefix(code, "SlowDown"): // MinIO sends SlowDownRead or SlowDownWrite
		return fmt.Errorf("%w: %w: %s", graft.ErrUnavailable, transport.ErrBusy, description)
	case status == 0, status >= 500, status == http.StatusConflict, status == http.StatusNotFound, status == http.StatusRequestTimeout:
		return fmt.Errorf("%w: %s", graft.ErrUnavailable, description)
	case answer.Region != "" && answer.Region != s.location.Region:
		return fmt.Errorf("%w: bucket %q is not in region %s: put region=%s in the URL", graft.ErrInvalid, bucket, s.location.Region, transport.Printable(answer.Region))
	case status == http.StatusForbidden && s.keyless:
		return fmt.Errorf("%w: no keys for bucket %q: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put credentials=iam in the URL", graft.ErrDenied, bucket)
	case status == http.StatusForbidden, status == http.StatusUnauthorized:
		return fmt.Errorf("%w: %s", graft.ErrDenied, description)
	}
	return fmt.Errorf("%w: %s", graft.ErrInvalid, description)
}

func isPastEnd(err error) bool {
	return minio.ToErrorResponse(err).StatusCode == http.StatusRequestedRangeNotSatisfiable
}

// refusesCondition reports whether err says that the store does not support
// If-None-Match at all.
func refusesCondition(err error) bool {
	answer := minio.ToErrorResponse(err)
	return answer.StatusCode == http.StatusNotImplemented || answer.Code == minio.NotImplemented ||
		answer.StatusCode == http.StatusBadRequest && strings.Contains(strings.ToLower(answer.Message), "if-none-match")
}
