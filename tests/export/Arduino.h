/* As much of Arduino's header as the sketch uses, with the macros that are likeliest to clash. */
#include <math.h>
#include <stddef.h>

#define LOW 0
#define HIGH 1
#define INPUT 0
#define PI 3.14159
#define A0 14
#define B0 0
#define B1 1
#define F(text) (text)
#define min(a, b) ((a) < (b) ? (a) : (b))
#define max(a, b) ((a) > (b) ? (a) : (b))
#define abs(x) ((x) > 0 ? (x) : -(x))
#define sq(x) ((x) * (x))

extern struct Port {
    void begin(unsigned long rate);
    void println(float value);
} Serial;
unsigned long micros();
int analogRead(int pin);
void delay(unsigned long milliseconds);
