// Filter an analogue pin, with nothing to tune. First write the header beside this sketch:
//
//     streamkf export-c --learn --model constant-velocity --dt 0.01 --name kf --type float -o kf.h
//
// It needs about 4 KiB of RAM, so use a board such as an ESP32, an STM32 or an RP2040, and not an Uno.

#include "kf.h"

static kf_filter f;
static unsigned long last;

void setup() {
  Serial.begin(115200);
  kf_init(&f);
  last = micros();
}

void loop() {
  const unsigned long now = micros();
  const float reading = (float)analogRead(A0);
  kf_step_after(&f, (float)(now - last) * 1e-6f, &reading, NULL);
  last = now;
  Serial.println(f.state[0]);  // f.state[1] is its rate per second, and f.std[0] its error bar
  delay(10);
}
