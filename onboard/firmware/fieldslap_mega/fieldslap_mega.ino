// fieldslap's reference sketch for the Arduino Mega 2560. The wiring table is in docs/devices.md.
//
// Serial1 takes "SPEED TURN_RATE" lines (m/s, rad/s, anticlockwise positive) from whatever steers the robot.
// It also takes "next", to drive to where a sample would help the map most, and "where", which prints the pose.
// Serial (USB) tells fieldslap, every 60 ms, the command in force and the encoder counts. If fieldslap's config has
// [serial] pose_rate, the pose comes back on it. The LED on pin 13 is lit while that pose is fit to steer by.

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

const unsigned long OLDEST_POSE_MS = 1000;  // suits a pose_rate of 2 or more
const float WIDEST_POSE_SD_M = 0.5;
const float CRUISE_M_S = 0.15, TURN_GAIN_PER_S = 2, ARRIVED_M = 0.1;

struct Wheel {
  uint8_t pwmPin, forwardPin, backwardPin, encoderAPin, encoderBPin;
  volatile long ticks;
  long controlledTicks;
  float targetSpeed, integral;
};

Wheel left = {5, 22, 23, 2, 26, 0, 0, 0, 0};
Wheel right = {6, 24, 25, 3, 27, 0, 0, 0, 0};

float speedCommand = 0, turnCommand = 0;

enum PoseState { DEAD_RECKONING, FIXES, FIELD_AIDED, LOST };

struct Pose {
  float x, y, heading, sd, headingSd;
  float nextX, nextY;  // nan until there is a map
  int state;
  unsigned long takenMs;
};

Pose pose = {0, 0, 0, 0, 0, NAN, NAN, LOST, 0};

// Gathers a port's bytes into lines, and never waits. One that is too long or holds a NUL is dropped whole.
template <uint8_t SIZE>
class LineReader {
 public:
  // The next line, or NULL if none is complete yet.
  char *read(Stream &port) {
    while (port.available()) {
      char next = port.read();
      if (next == '\n' || next == '\r') {
        bool whole = !spoilt;
        text[length] = '\0';
        length = 0;
        spoilt = false;
        if (whole) return text;
      } else if (next == '\0' || length == SIZE - 1) {
        spoilt = true;
      } else {
        text[length++] = next;
      }
    }
    return NULL;
  }

 private:
  char text[SIZE];
  uint8_t length = 0;
  bool spoilt = false;
};

LineReader<32> commandLines;
LineReader<128> poseLines;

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

// The line is pose1:X,Y,HEADING,SD,HEADING_SD,STATE,AGE_MS,NEXT_X,NEXT_Y*CRC. A damaged one changes nothing.
void takePose(char *text) {
  char *star = strchr(text, '*'), *end;
  if (strncmp_P(text, PSTR("pose1:"), 6) != 0 || star == NULL || strlen(star) != 5) return;
  uint16_t crc = 0;
  for (char *byte = text; byte < star; byte++) crc = _crc_xmodem_update(crc, *byte);
  if (strtoul(star + 1, &end, 16) != crc || *end != '\0') return;
  float fields[9];
  char *field = text + 6;
  for (float &value : fields) {
    value = strtod(field, &end);
    if (end == field || (*end != ',' && *end != '*')) return;
    field = *end == ',' ? end + 1 : end;
  }
  pose = {fields[0], fields[1], fields[2], fields[3], fields[4], fields[7], fields[8], (int)fields[5],
          millis() - (unsigned long)fields[6]};
}

// A lost pose is only a guess. A stale one means that fieldslap has stopped or fallen behind, or that the cable is out.
bool poseIsUsable() {
  if (millis() - pose.takenMs > OLDEST_POSE_MS) pose.state = LOST;  // for good, since millis() wraps
  return pose.state != LOST && pose.sd < WIDEST_POSE_SD_M;
}

// An example of steering by the pose. It sees no obstacle, and stands still whenever the pose is not usable.
void steerToNextSample() {
  float dx = pose.nextX - pose.x, dy = pose.nextY - pose.y;
  if (!poseIsUsable() || !(hypot(dx, dy) > ARRIVED_M)) return obey(0, 0);
  float bearing = atan2(dy, dx) - pose.heading;
  bearing = atan2(sin(bearing), cos(bearing));
  obey(CRUISE_M_S * max(cos(bearing), 0), TURN_GAIN_PER_S * bearing);
}

void printPose(HardwareSerial &port) {
  if (port.availableForWrite() < SERIAL_TX_BUFFER_SIZE - 1) return;  // or printing would hold up the motors' control
  port.print(poseIsUsable() ? F("at") : F("unsure"));
  const float values[] = {pose.x, pose.y, pose.heading, pose.sd, pose.nextX, pose.nextY};
  for (float value : values) {
    port.print(' ');
    port.print(value, 3);
  }
  port.println();
}

// Anything else is ignored, so radio noise neither drives the robot nor keeps it driving.
void takeCommand(const char *text) {
  if (strcmp_P(text, PSTR("where")) == 0) return printPose(Serial1);
  if (strcmp_P(text, PSTR("next")) == 0) {
    steerToNextSample();
    commandMs = millis();
    return;
  }
  char *afterSpeed, *afterTurn;
  float speed = strtod(text, &afterSpeed);
  if (afterSpeed == text || *afterSpeed != ' ') return;
  float turnRate = strtod(afterSpeed, &afterTurn);
  if (afterTurn == afterSpeed || *afterTurn != '\0' || !isfinite(speed) || !isfinite(turnRate)) return;
  obey(speed, turnRate);
  commandMs = millis();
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
  pinMode(LED_BUILTIN, OUTPUT);
  setUpWheel(left, countLeft);
  setUpWheel(right, countRight);
}

// Times are compared by unsigned subtraction, which stays right when millis() wraps.
void loop() {
  while (char *line = poseLines.read(Serial)) takePose(line);
  while (char *line = commandLines.read(Serial1)) takeCommand(line);
  unsigned long nowMs = millis();
  if (nowMs - commandMs > COMMAND_TIMEOUT_MS) obey(0, 0);
  if (nowMs - controlMs >= CONTROL_MS) {
    float elapsedS = (nowMs - controlMs) / 1000.0;
    controlMs = nowMs;
    digitalWrite(LED_BUILTIN, poseIsUsable());
    control(left, elapsedS);
    control(right, elapsedS);
  }
  if (nowMs - reportMs >= REPORT_MS) {
    reportMs = nowMs - (nowMs - reportMs) % REPORT_MS;
    report(nowMs);
  }
}
