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

// kinds is in the order of precedence, for an error that has several.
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

// FromError returns the form in which an error keeps its text and its kinds.
func FromError(err error) *connect.Error {
	code, failure := connect.CodeInternal, new(Failure)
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

// ToError returns the error that a server sent with FromError. It returns nil
// for any other, such as a proxy's or the network's.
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
			// Nothing is known of what the call did.
			out.kinds = []error{graft.ErrUnavailable}
		}
		return out
	}
	return nil
}

type serverError struct {
	text  string
	kinds []error
}

func (e *serverError) Error() string   { return e.text }
func (e *serverError) Unwrap() []error { return e.kinds }
