package remote

import "testing"

func TestOnlyTheInnermostMeterIsCalled(t *testing.T) {
	// A context with no Meter must be safe to report to.
	MeterOf(t.Context()).Add(1)

	var outer, inner int64
	ctx := WithMeter(t.Context(), func(bytes int64) { outer += bytes })
	MeterOf(ctx).Add(2)
	MeterOf(WithMeter(ctx, func(bytes int64) { inner += bytes })).Add(3)
	if outer != 2 || inner != 3 {
		t.Errorf("the outer meter counted %d, and the inner %d", outer, inner)
	}
}
