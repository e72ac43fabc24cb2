package wire

import (
	"errors"
	"slices"
	"strings"

	"connectrpc.com/connect"

	"graft"
	"graft/internal/transport"
	"graft/remote"
)

// kinds maps each kind of error to its form in the protocol. If an error has several
// kinds, the first in this list decides its status code and its Outcome.
var kinds = []struct {
	err  error
	kind Failure_Kind
	code connect.Code
}{
	{transport.ErrBusy, Failure_KIND_BUSY, connect.CodeResourceExhausted},
	{graft.ErrUnavailable, Failure_KIND_UNAVAILABLE, connect.CodeUnavailable},
	{graft.ErrDenied, Failure_KIND_DENIED, connect.CodePermissionDenied},
	{graft.ErrDamaged, Failure_KIND_DAMAGED, connect.CodeDataLoss},
	{graft.ErrUnsupported, Failure_KIND_UNSUPPORTED, connect.CodeUnimplemented},
	{graft.ErrConflict, Failure_KIND_CONFLICT, connect.CodeAborted},
	{graft.ErrDiverged, Failure_KIND_DIVERGED, connect.CodeFailedPrecondition},
	{graft.ErrDeleted, Failure_KIND_DELETED, connect.CodeNotFound},
	{graft.ErrGone, Failure_KIND_GONE, connect.CodeOutOfRange},
	{graft.ErrNotFound, Failure_KIND_NOT_FOUND, connect.CodeNotFound},
	{graft.ErrExists, Failure_KIND_EXISTS, connect.CodeAlreadyExists},
	{graft.ErrTooLarge, Failure_KIND_TOO_LARGE, connect.CodeInvalidArgument},
	{graft.ErrInvalid, Failure_KIND_INVALID, connect.CodeInvalidArgument},
}

// Outcome names the result of a call in one word, for metrics and logs.
func Outcome(err error) string {
	if err == nil {
		return "ok"
	}
	for _, k := range kinds {
		if errors.Is(err, k.err) {
			return strings.ToLower(strings.TrimPrefix(k.kind.String(), "KIND_"))
		}
	}
	return "internal"
}

// FromError encodes an error for a client, keeping its text and all of its kinds.
func FromError(err error) *connect.Error {
	code := connect.CodeInternal
	failure := new(Failure)
	for _, k := range kinds {
		if errors.Is(err, k.err) {
			if failure.Kinds == nil {
				code = k.code
			}
			failure.Kinds = append(failure.Kinds, k.kind)
		}
	}
	if floor, ok := errors.AsType[*graft.FloorError](err); ok {
		failure.Floor = new(uint64(floor.Floor))
	}
	out := connect.NewError(code, errors.New(transport.Printable(err.Error())))
	if detail, err := connect.NewErrorDetail(failure); err == nil {
		out.AddDetail(detail)
	}
	return out
}

// ToError decodes an error that a server encoded with FromError. It returns nil for any
// other error, such as one from a proxy or the network.
func ToError(err error) error {
	sent, ok := errors.AsType[*connect.Error](err)
	if !ok {
		return nil
	}
	for _, detail := range sent.Details() {
		value, _ := detail.Value()
		failure, ok := value.(*Failure)
		if !ok {
			continue
		}
		out := &serverError{text: transport.Printable(sent.Message())}
		for _, k := range kinds {
			if slices.Contains(failure.GetKinds(), k.kind) {
				out.kinds = append(out.kinds, k.err)
			}
		}
		if errors.Is(out, graft.ErrUnavailable) && strings.HasSuffix(out.text, remote.ErrUploadAgain.Error()) {
			out.kinds = append(out.kinds, remote.ErrUploadAgain)
		}
		if failure.Floor != nil {
			out.kinds = append(out.kinds, &graft.FloorError{Floor: graft.LSN(failure.GetFloor())})
		}
		if out.kinds == nil {
			// The call may or may not have taken effect, which is what ErrUnavailable means.
			out.kinds = []error{graft.ErrUnavailable}
		}
		return out
	}
	return nil
}

// A serverError is a decoded error: the server's text, and the kinds that it wraps.
type serverError struct {
	text  string
	kinds []error
}

func (e *serverError) Error() string   { return e.text }
func (e *serverError) Unwrap() []error { return e.kinds }
