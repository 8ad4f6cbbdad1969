<simulation verbosity="low">
  <output prefix="simulation">
    <properties stride="2" filename="out">
      [ step, time{femtosecond}, conserved{electronvolt}, potential{electronvolt},
        temperature{kelvin}, volume{angstrom3}, kinetic_cv{electronvolt} ]
    </properties>
    <trajectory stride="10" filename="pos"> x_centroid{angstrom} </trajectory>
    <trajectory stride="10" filename="mom"> p_centroid </trajectory>
  </output>
  <total_steps> 20 </total_steps>
  <prng> <seed> 2718 </seed> </prng>
  <ffsocket name="potential" mode="unix"> <address> potential </address> </ffsocket>
  <ffsocket name="stepper" mode="unix"> <address> stepper </address> </ffsocket>
  <system>
    <initialize nbeads="8">
      <file mode="xyz"> init.xyz </file>
      <velocities mode="thermal" units="kelvin"> 50 </velocities>
    </initialize>
    <forces> <force forcefield="potential"/> </forces>
    <ensemble>
      <temperature units="kelvin"> 50 </temperature>
      <pressure units="gigapascal"> 1 </pressure>
    </ensemble>
    <motion mode="symplectic_ml">
      <dynamics mode="npt">
        <timestep units="femtosecond"> 20 </timestep>
        <thermostat mode="pile_l"> <tau units="femtosecond"> 100 </tau> </thermostat>
        <barostat mode="isotropic">
          <tau units="femtosecond"> 1000 </tau>
          <thermostat mode="langevin"> <tau units="femtosecond"> 200 </tau> </thermostat>
        </barostat>
      </dynamics>
      <symplectic forcefield="stepper">
        <virial> action </virial>
      </symplectic>
    </motion>
  </system>
</simulation>
