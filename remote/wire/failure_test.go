package wire

import (
	"errors"
	"fmt"
	"testing"

	"connectrpc.com/connect"

	"graft"
	"graft/internal/transport"
	"graft/remote"
)

func TestAnErrorKeepsItsTextAndExactlyItsKind(t *testing.T) {
	for _, sent := range kinds {
		original := fmt.Errorf("%w: details", sent.err)
		got := ToError(FromError(original))
		if got.Error() != original.Error() {
			t.Errorf("%q became %q", original, got)
		}
		for _, other := range kinds {
			if errors.Is(got, other.err) != (other.kind == sent.kind) {
				t.Errorf("errors.Is(%q, %q) = %t", got, other.err, errors.Is(got, other.err))
			}
		}
	}
}

func TestAnErrorKeepsSeveralKinds(t *testing.T) {
	busy := fmt.Errorf("%w: %w", graft.ErrUnavailable, transport.ErrBusy)
	encoded := FromError(busy)
	if got := ToError(encoded); !errors.Is(got, graft.ErrUnavailable) || !errors.Is(got, transport.ErrBusy) {
		t.Errorf("%v lost a kind", got)
	}
	if encoded.Code() != connect.CodeResourceExhausted || Outcome(busy) != "busy" {
		t.Errorf("the code is %v, and the outcome %q", encoded.Code(), Outcome(busy))
	}

	got := ToError(FromError(&graft.FloorError{Floor: 7}))
	if floor, ok := errors.AsType[*graft.FloorError](got); !ok || floor.Floor != 7 {
		t.Errorf("%v lost its floor", got)
	}
}

// Released servers send exactly this text.
func TestErrUploadAgainIsRecognizedByItsText(t *testing.T) {
	for kind, want := range map[error]bool{graft.ErrUnavailable: true, graft.ErrInvalid: false} {
		got := ToError(FromError(fmt.Errorf("%w: the segment must be uploaded again", kind)))
		if errors.Is(got, remote.ErrUploadAgain) != want {
			t.Errorf("%q: recognized is %t", got, !want)
		}
	}
}

func TestAnErrorOfNoKindArrivesAsUnavailable(t *testing.T) {
	got := ToError(FromError(errors.New("two\nlines")))
	if !errors.Is(got, graft.ErrUnavailable) || got.Error() != "two lines" {
		t.Errorf("got %q", got)
	}
}

func TestErrorsFromElsewhereAreNotDecoded(t *testing.T) {
	for _, err := range []error{errors.New("network"), connect.NewError(connect.CodeNotFound, errors.New("proxy"))} {
		if got := ToError(err); got != nil {
			t.Errorf("%v was decoded as %v", err, got)
		}
	}
}
