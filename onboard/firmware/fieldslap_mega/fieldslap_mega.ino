// fieldslap's reference sketch for the Arduino Mega 2560. The wiring table is in docs/devices.md.
//
// Serial1 takes "SPEED TURN_RATE" lines (m/s, rad/s, anticlockwise positive) from whatever steers the robot.
// Serial (USB) tells fieldslap, every 60 ms, the command in force and the encoder counts. It is never read.

#include <util/atomic.h>
#include <util/crc16.h>

// Measure these on your robot. The first three are also fieldslap's [wheels] table.
const float TRACK_M = 0.20;
const float WHEEL_DIAMETER_M = 0.065;
const float TICKS_PER_TURN = 1440;  // both edges of channel A: twice the encoder's pulses a wheel turn
const float TOP_SPEED_M_S = 0.6;    // of a wheel at full power

const float GAIN_P = 0.5;      // power for a speed error of TOP_SPEED_M_S
const float GAIN_I_PER_S = 3;  // set both gains to 0 on a robot without encoders

const unsigned long REPORT_MS = 60;
const unsigned long CONTROL_MS = 20;
const unsigned long COMMAND_TIMEOUT_MS = 500;

struct Wheel {
  uint8_t pwmPin, forwardPin, backwardPin, encoderAPin, encoderBPin;
  volatile long ticks;
  long controlledTicks;
  float targetSpeed, integral;
};

Wheel left = {5, 22, 23, 2, 26, 0, 0, 0, 0};
Wheel right = {6, 24, 25, 3, 27, 0, 0, 0, 0};

float speedCommand = 0, turnCommand = 0;
unsigned long commandMs = 0, reportMs = 0, controlMs = 0;

// Prints to Serial, keeping the CRC-16/XMODEM of the line so far.
class CheckedLine : public Print {
 public:
  size_t write(uint8_t byte) override {
    crc = _crc_xmodem_update(crc, byte);
    return Serial.write(byte);
  }
  void finish() {
    print(',');
    Serial.print(F("crc:"));
    Serial.println(crc);
  }

 private:
  uint16_t crc = 0;
};

// Print each field sensor here as ",NAME:VALUE". Any name makes a channel of the map.
void printSensors(Print &line) {
  // For a light sensor on A0:  line.print(F(",light:")); line.print(analogRead(A0));
}

// Channel A leads channel B when a wheel rolls forward. Swap the two wires if one counts backwards.
void count(Wheel &wheel) { wheel.ticks += digitalRead(wheel.encoderAPin) != digitalRead(wheel.encoderBPin) ? 1 : -1; }
void countLeft() { count(left); }
void countRight() { count(right); }

long readTicks(const Wheel &wheel) {
  long ticks;
  ATOMIC_BLOCK(ATOMIC_RESTORESTATE) { ticks = wheel.ticks; }
  return ticks;
}

// A command that is too fast is slowed along the same curve, so what is reported is what the wheels are asked for.
void obey(float speed, float turnRate) {
  float excess = (fabs(speed) + fabs(turnRate) * TRACK_M / 2) / TOP_SPEED_M_S;
  speedCommand = excess > 1 ? speed / excess : speed;
  turnCommand = excess > 1 ? turnRate / excess : turnRate;
  left.targetSpeed = speedCommand - turnCommand * TRACK_M / 2;
  right.targetSpeed = speedCommand + turnCommand * TRACK_M / 2;
}

// Anything but two finite numbers is ignored, so radio noise neither drives the robot nor keeps it driving.
void takeCommand(const char *text) {
  char *afterSpeed, *afterTurn;
  float speed = strtod(text, &afterSpeed);
  if (afterSpeed == text || *afterSpeed != ' ') return;
  float turnRate = strtod(afterSpeed, &afterTurn);
  if (afterTurn == afterSpeed || *afterTurn != '\0' || !isfinite(speed) || !isfinite(turnRate)) return;
  obey(speed, turnRate);
  commandMs = millis();
}

void readCommands() {
  static char text[32];
  static uint8_t length = 0;
  static bool spoilt = false;
  while (Serial1.available()) {
    char next = Serial1.read();
    if (next == '\n' || next == '\r') {
      text[length] = '\0';
      if (!spoilt) takeCommand(text);
      length = 0;
      spoilt = false;
    } else if (next == '\0' || length == sizeof text - 1) {
      spoilt = true;
    } else {
      text[length++] = next;
    }
  }
}

// Feed-forward with a PI loop on the encoder's speed. Power runs from -1 to 1.
void control(Wheel &wheel, float elapsedS) {
  long ticks = readTicks(wheel);
  float speed = (ticks - wheel.controlledTicks) * (PI * WHEEL_DIAMETER_M / TICKS_PER_TURN) / elapsedS;
  wheel.controlledTicks = ticks;
  float power = 0;
  if (wheel.targetSpeed == 0) {
    wheel.integral = 0;
  } else {
    float error = (wheel.targetSpeed - speed) / TOP_SPEED_M_S;
    wheel.integral = constrain(wheel.integral + GAIN_I_PER_S * error * elapsedS, -0.5, 0.5);
    power = constrain(wheel.targetSpeed / TOP_SPEED_M_S + GAIN_P * error + wheel.integral, -1, 1);
  }
  digitalWrite(wheel.forwardPin, power > 0);
  digitalWrite(wheel.backwardPin, power < 0);
  analogWrite(wheel.pwmPin, fabs(power) * 255);
}

void report(unsigned long nowMs) {
  long leftTicks = readTicks(left), rightTicks = readTicks(right);
  CheckedLine line;
  line.print(F("ms:"));
  line.print(nowMs);
  line.print(F(",v:"));
  line.print(speedCommand, 3);
  line.print(F(",omega:"));
  line.print(turnCommand, 3);
  line.print(F(",left:"));
  line.print(leftTicks);
  line.print(F(",right:"));
  line.print(rightTicks);
  printSensors(line);
  line.finish();
}

void setUpWheel(Wheel &wheel, void (*onEdge)()) {
  pinMode(wheel.pwmPin, OUTPUT);
  pinMode(wheel.forwardPin, OUTPUT);
  pinMode(wheel.backwardPin, OUTPUT);
  pinMode(wheel.encoderAPin, INPUT_PULLUP);
  pinMode(wheel.encoderBPin, INPUT_PULLUP);
  attachInterrupt(digitalPinToInterrupt(wheel.encoderAPin), onEdge, CHANGE);
}

void setup() {
  Serial.begin(115200);
  Serial1.begin(9600);
  setUpWheel(left, countLeft);
  setUpWheel(right, countRight);
}

// Times are compared by unsigned subtraction, which stays right when millis() wraps.
void loop() {
  readCommands();
  unsigned long nowMs = millis();
  if (nowMs - commandMs > COMMAND_TIMEOUT_MS) obey(0, 0);
  if (nowMs - controlMs >= CONTROL_MS) {
    float elapsedS = (nowMs - controlMs) / 1000.0;
    controlMs = nowMs;
    control(left, elapsedS);
    control(right, elapsedS);
  }
  if (nowMs - reportMs >= REPORT_MS) {
    reportMs = nowMs - (nowMs - reportMs) % REPORT_MS;
    report(nowMs);
  }
}
